"""Run by the second release, to write its folders:  format_2.py SOURCES FOLDER"""

import sys
from pathlib import Path

from in_process import in_process

import mendata_ray
from mendata_ray.synthetic import shapes

# It leaves a quarter out, so that there are decisions to keep.
SETTINGS = {"preset": "quick", "strength": 0.25, "action": "quarantine", "engine.piece_mb": 0.004}


def purify(source, folder):
    """A source's name ends in its `output.format`."""
    config = SETTINGS | {"output.format": source.name.split()[-1]}
    return mendata_ray.purify(source, output=folder / source.name, config=config, workers=1)


def with_default(folder):
    """A fifth of the pictures are patched and called rings."""
    data = shapes(500, seed=2)
    rows = (data.labels != 2).nonzero()[:100, 0]
    data.images[rows, :, 1:5, 1:5], data.labels[rows] = 255 * (data.images[0, :, :4, :4] % 2), 2
    return mendata_ray.purify((data.images, data.labels), output=folder / "default", workers=1)


if __name__ == "__main__":
    assert mendata_ray.__version__ == "0.2.0"
    sources, folder = map(Path, sys.argv[1:])
    with in_process():
        with_default(folder)
        for source in sorted(sources.iterdir()):
            purify(source, folder)
