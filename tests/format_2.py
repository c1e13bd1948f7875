"""Run by the second release, to write its folders:  format_2.py SOURCES FOLDER"""

import sys
from pathlib import Path

from in_process import in_process

import mendata_ray

# It leaves a quarter out, so that there are decisions to keep.
SETTINGS = {"preset": "quick", "strength": 0.25, "action": "quarantine", "engine.piece_mb": 0.004}


def purify(source, folder):
    """A source's name ends in its `output.format`."""
    config = SETTINGS | {"output.format": source.name.split()[-1]}
    return mendata_ray.purify(source, output=folder / source.name, config=config, workers=1)


if __name__ == "__main__":
    assert mendata_ray.__version__ == "0.2.0"
    sources, folder = map(Path, sys.argv[1:])
    with in_process():
        for source in sorted(sources.iterdir()):
            purify(source, folder)
