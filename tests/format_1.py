"""Run by the first release, to write its folders:  format_1.py SOURCES FOLDER"""

import sys
from pathlib import Path

import mendata_ray
from mendata_ray.engine.cluster import connected

VICTIM = {"epochs": 1, "batch": 64}
EXPERIMENT = {"victims": 1, "victim": VICTIM, "subset": {"train": 400}, "defences": ["mendata"]}
SPACE = {"trials": 1, "subset": 300, "victim": VICTIM}


def commands(sources, folder):
    """What a user typed, by the name of its output folder."""
    sets = (sources / "untrusted", sources / "reference")

    def purify(name, **options):
        return lambda: mendata_ray.purify(*sets, output=folder / name, workers=1, **options)

    return {
        "default": purify("default"),
        "quarantine": purify("quarantine", config={"action": "quarantine"}),
        "folders": lambda: mendata_ray.purify(
            sources / "wrapped", output=folder / "folders", workers=1
        ),
        "scan": lambda: mendata_ray.scan(*sets, output=folder / "scan", workers=1),
        "evaluate": lambda: mendata_ray.evaluate(
            sets[0], output=folder / "evaluate", config=EXPERIMENT
        ),
        "tune": lambda: mendata_ray.tune(*sets, output=folder / "tune", space=SPACE),
    }


if __name__ == "__main__":
    assert mendata_ray.__version__ == "0.1.0"
    with connected("local"):
        for command in commands(*map(Path, sys.argv[1:])).values():
            command()
