"""The figures of docs/scale.md:  run.py 'cifar10/train-*' WORK [SECTION ...]

Needs two otherwise idle cores and 20 GB of disk. Each ratio's two sides run back to back.
"""

import json
import os
import shutil
import sys
from itertools import pairwise
from operator import truediv
from pathlib import Path
from statistics import median

import measuring
import sets
from measuring import TURNS, spread

HERE = Path(__file__).parent
WORK = Path(sys.argv[2]).resolve()
SETS, OUT = WORK / "sets", WORK / "out"
BARE_RAY = """
import ray
from mendata_ray.engine.cluster.connection import connected
class Actor:
    def load(self):
        import torch
with connected():
    actor = ray.remote(Actor).remote()
    ray.get(actor.load.remote())
"""


def timed(*command, **options):
    shutil.rmtree(OUT, ignore_errors=True)
    return measuring.timed(*command, **options)


def purify(name, preset, *settings):
    command = ["purify", f"--untrusted={SETS / name}", f"--output={OUT}", f"--config={preset}"]
    run = timed("-m", "mendata_ray", *command, "--workers=2", *settings)
    manifest = json.loads((OUT / "manifest.json").read_text())
    phases = {phase: manifest["seconds"][phase] for phase in ("scan", "critic", "write")}
    run.work = manifest["seconds"]["total"] - manifest["seconds"]["start"]
    phases |= {"start and stop": run.seconds - run.work, "other": run.work - sum(phases.values())}
    shares = ", ".join(f"{phase} {seconds / run.seconds:.0%}" for phase, seconds in phases.items())
    print(f"  {preset}, {name}: {run.seconds:.1f} s ({shares}); evidence {manifest['evidence']}")
    return run


def pillow(name):
    return timed(HERE / "pillow_loop.py", "jpeg", 2, SETS / name, OUT).seconds


def against_epoch(name, side):
    def epochs():
        return json.loads(timed(HERE / "epoch.py", side).output.splitlines()[-1])

    steps, ours = [epochs()], []
    for _ in range(TURNS):
        ours.append(purify(name, "default").seconds)
        steps.append(epochs())
    for kind in steps[0]:
        theirs = [25_000 * (before[kind] + after[kind]) for before, after in pairwise(steps)]
        print(f"default, {name}: {ratio(ours, theirs)} of a {kind} epoch")


def against_pillow(name):
    turns = [
        (purify(name, "quick", "output.format=edits").seconds, pillow(name)) for _ in range(TURNS)
    ]
    print(f"quick, {name}: {ratio(*zip(*turns, strict=True))} of the Pillow loop")


def ratio(ours, theirs):
    each = spread(map(truediv, ours, theirs), ".3f")
    return f"{median(ours):.0f} s against {median(theirs):.0f} s, or {each}"


def layouts():
    for preset in ("default", "quick"):
        usual = purify("50k", preset)
        for name in ("1k-classes", "2500-shards"):
            run = purify(name, preset)
            print(f"{preset}, {name}: × {run.seconds / usual.seconds:.2f} of the usual layout")


def small():
    against_epoch("50k", 32)


def photos():
    against_epoch("photos", 224)


def quick():
    against_pillow("photos")


def quick_small():
    against_pillow("500k")


def classes():
    few, many = (purify(name, "quick").work for name in ("2k-classes", "20k-classes"))
    print(f"classes: ten times as many take × {many / few:.1f} after start-up")


def start():
    """With BEFORE set to another checkout, that is timed too, turn about."""
    commands = {
        "a run on 40 images": ["purify", f"--untrusted={SETS / '40'}", f"--output={OUT}"],
        "--help": ["--help"],
        "a refusal": ["purify", f"--untrusted={SETS / 'absent'}", f"--output={OUT}"],
    }
    checkouts = [HERE.parents[1], *filter(None, [os.environ.get("BEFORE")])]
    for name, command in commands.items():
        command = ["-m", "mendata_ray", *command, *["--config=quick"] * (name != "--help")]
        turns = [[timed(*command, cwd=c, check=False).seconds for c in checkouts] for _ in range(3)]
        medians = (f"{median(seconds):.2f} s" for seconds in zip(*turns, strict=True))
        print(f"{name}: {', before '.join(medians)}")
    print(f"Ray alone, with one actor that imports torch: {timed('-c', BARE_RAY).seconds:.1f} s")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    pattern = Path(sys.argv[1])
    sets.build(sorted(pattern.parent.glob(pattern.name)), SETS)
    for section in (small, photos, quick, quick_small, layouts, classes, start):
        if section.__name__ in sys.argv[3:] or not sys.argv[3:]:
            section()
