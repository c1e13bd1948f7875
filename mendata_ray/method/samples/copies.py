"""Find near-duplicates within each class, such as re-encodings and the frames of a video.

The tests count each set of them once, since copies are not independent evidence.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.samples.table import Samples, positions_by_class, uniform
from mendata_ray.method.search.whitening import scatter_of, whitener
from mendata_ray.method.views.base import Layout

NEAR = 0.55  # of the squared distance at which the closest of unrelated images would lie
ROUGH = 64  # dimensions in which neighbours are sought, before their distance is checked
BLOCK = 1024  # rows at a time


@dataclass(frozen=True)
class Sifted:
    samples: Samples
    original: ndarray  # True for one image of each set of near-duplicates in a class

    @cached_property
    def originals(self) -> Samples:
        return self.samples if self.original.all() else self.samples[self.original]

    def by_class(self) -> Iterator[tuple[int, "Sifted"]]:
        for label, at in positions_by_class(self.samples.labels):
            yield label, Sifted(self.samples[at], self.original[at])

    def distinct(self, members: ndarray) -> float:
        """The share of originals in this mask, relative to that of all, and at most 1."""
        if not members.any():
            return 1.0
        return min(1.0, float(self.original[members].mean() / self.original.mean()))


def sift(samples: Samples, layout: Layout) -> Sifted:
    keep = np.ones(len(samples), bool)
    if len(samples) < 2:
        return Sifted(samples, keep)
    # In an order of their own: the reference may have the first seeds, and must not be favoured.
    order = np.lexsort((uniform(samples.seeds, "copies"), samples.labels))
    content = layout.content or next(iter(layout.looks.values()))
    # Shakes and motion set the content of two frames apart, but not their sketches.
    for columns in (content, layout.sketch):
        if columns is not None:
            features = torch.from_numpy(samples.features[:, columns])
            features = features - features.mean(0)
            z = features @ whitener(scatter_of(features), len(features))
            for at in np.split(order, np.flatnonzero(np.diff(samples.labels[order])) + 1):
                keep[at] &= ~repeats(z[at]).numpy()
    return Sifted(samples, keep)


def company(centred: Tensor) -> Tensor:
    """How many of these images each is like, itself too. Crops count, which `repeats` may miss."""
    z = F.normalize(centred @ whitener(scatter_of(centred), len(centred)), dim=1)
    by_chance = 2 * math.sqrt(math.log(len(z)) / z.shape[1])  # the cosine of the nearest stranger
    return torch.cat(
        [(rows @ z.T > min(1.5 * by_chance, 0.9)).sum(1) for rows in z.split(BLOCK)]
    ).clamp(min=1)


@cache
def _projection(width: int) -> Tensor:
    return torch.randn(width, ROUGH, generator=torch.Generator().manual_seed(0))


def repeats(z: Tensor, in_group: bool = False) -> Tensor:
    """Whether each whitened row of `z` (m, d) nearly equals an earlier one.

    A group's members are measured against each other. Whatever they all share then cancels, so
    this finds the frames of an odd video too, which in their class pass for bearers of a mark.
    """
    m, d = z.shape
    if in_group:
        z = z - z.mean(0)
    rough = z @ _projection(d)
    lengths, nearest = rough.square().sum(1), []
    for start in range(0, m, BLOCK):
        stop = min(start + BLOCK, m)
        distances = torch.addmm(lengths[:stop], rough[start:stop], rough[:stop].T, alpha=-2)
        distances[:, start:] += torch.full((stop - start,) * 2, torch.inf).triu()
        nearest.append(distances.min(1).indices)
    earlier, norms = torch.cat(nearest), z.square().sum(1)
    usual = 2 * norms.median()
    # Capped, or a strong mark would make its bearers seem alike, being so far from the rest.
    unrelated = usual if in_group else (norms + norms[earlier]).minimum(usual)
    by_chance = math.exp(-2 * math.sqrt(math.log(m) / d))
    is_near = (z - z[earlier]).square().sum(1) <= NEAR * by_chance * unrelated
    return is_near & (torch.arange(m) > 0)
