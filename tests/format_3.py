"""Run by the third release, to write its folder:  format_3.py FOLDER"""

import sys

import torch
from in_process import in_process

import mendata_ray
from mendata_ray.synthetic import shapes

DATA = shapes(800, seed=1)
PATCHED, WRONG = (DATA.labels != 2).nonzero()[:70, 0], (DATA.labels != 0).nonzero()[-36:, 0]


def purify(output, **review):
    """The standard is so strict that the patch is acted on, and the wrong labels only shown."""
    images, labels = DATA.images.clone(), DATA.labels.clone()
    images[PATCHED, :, 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2).byte()
    labels[PATCHED], labels[WRONG] = 2, 0
    settings = {"seed": 0, "critic.significance": 1e-5, "review": review}
    return mendata_ray.purify((images, labels), output=output, overrides=settings, workers=1)


if __name__ == "__main__":
    with in_process():
        purify(sys.argv[1])
