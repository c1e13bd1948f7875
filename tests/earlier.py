"""What a user typed. An earlier release runs it to write folders:  earlier.py SOURCES FOLDER"""

import sys
from functools import partial
from pathlib import Path

import torch

import mendata_ray
from mendata_ray.synthetic import shapes

VICTIM = {"epochs": 1, "batch": 64}
EXPERIMENT = {"victims": 1, "victim": VICTIM, "subset": {"train": 400}, "defences": []}
SPACE = {"trials": 1, "subset": 300, "victim": VICTIM}
SPECTRUM = {"extractor.name": "spectrum"}
# It leaves a quarter out, so that there are decisions to keep.
QUARTER = SPECTRUM | {"strength": 0.25, "action": "quarantine", "engine.piece_mb": 0.004}
DATA = shapes(800, seed=1)
PATCHED, WRONG = (DATA.labels != 2).nonzero()[:70, 0], (DATA.labels != 0).nonzero()[-36:, 0]


def doubted(output, **review):
    """The standard is so strict that the patch is acted on, and the wrong labels only shown."""
    images, labels = DATA.images.clone(), DATA.labels.clone()
    images[PATCHED, :, 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2).byte()
    labels[PATCHED], labels[WRONG] = 2, 0
    settings = {"seed": 0, "critic.significance": 1e-5, "review": review}
    return mendata_ray.purify((images, labels), output=output, overrides=settings, workers=1)


def commands(format, sources, folder):
    """By the name of the output folder. The name of an odd source ends in its `output.format`."""
    sets = (sources / "untrusted", sources / "reference")

    def purify(name, config, *given, **review):
        config = config | ({"review": review} if review else {})
        return mendata_ray.purify(*given or sets, output=folder / name, config=config, workers=1)

    found = {
        "filtered": partial(purify, "filtered", SPECTRUM | {"action": "perturb"}),
        "scan": partial(
            mendata_ray.scan, *sets, output=folder / "scan", config=SPECTRUM, workers=1
        ),
        "evaluate": partial(
            mendata_ray.evaluate, sets[0], output=folder / "evaluate", config=EXPERIMENT
        ),
        "tune": partial(
            mendata_ray.tune, *sets, output=folder / "tune", config=SPECTRUM, space=SPACE
        ),
    }
    for source in sorted((sources / f"odd-{format}").iterdir()):
        config = QUARTER | {"output.format": source.name.split()[-1]}
        found[source.name] = partial(purify, source.name, config, source)
    if format == 3:
        found["doubted"] = partial(doubted, folder / "doubted")
    return found


def samples_of(result):
    return [
        {k: v for k, v in x.items() if k == "__key__" or k[:2] != "__"} for x in result.dataset()
    ]


if __name__ == "__main__":
    import pickle
    from contextlib import nullcontext

    from mendata_ray.engine import cluster

    format = int(mendata_ray.__version__.split(".")[1])
    sources, folder = map(Path, sys.argv[1:])
    if format == 1:
        connected, in_process = cluster.connected, nullcontext
    else:
        from in_process import MODULES, in_process  # release 3's own: see releases.py

        connected = (MODULES.get("connection") or MODULES["cluster"]).connected
    with connected("local"):
        for name, command in commands(format, sources, folder).items():
            with nullcontext() if name in ("evaluate", "tune") else in_process():
                result = command()
            if name.endswith("edits"):
                (folder / f"{name}.pickle").write_bytes(pickle.dumps(samples_of(result)))
