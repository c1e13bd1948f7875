"""Near-duplicates, such as re-encodings, the frames of a video, and turned or cropped copies.

The tests count each set of them once, since copies are not independent evidence.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.samples.table import Samples, positions_by_class, uniform
from mendata_ray.method.samples.whitening import Metric, scatter_of, whitener
from mendata_ray.method.views.base import Layout

NEAR = 0.55  # of the squared distance at which the closest of unrelated images would lie
ROUGH = 64  # dimensions in which neighbours are sought, before their distance is checked
BLOCK = 1024  # rows at a time


@dataclass(frozen=True)
class Likeness:
    """Metrics in which copies lie close together."""

    upright: list[Metric]  # shakes and motion set two frames' content apart, but not their sketch
    rough: list[Metric]  # the sketch, and the palette, which a turn leaves as it was
    # For each upright one, the squared distance at which two images are surely no copies. Plain
    # pictures, such as digits, lie far nearer to each other than their many features suggest.
    limits: list[float]

    @classmethod
    def of(cls, samples: Samples, layout: Layout) -> Self:
        def metric(columns: slice | None) -> list[Metric]:
            if columns is None:
                return []
            features = torch.from_numpy(samples.features[:, columns])
            centred = features - features.mean(0)
            return [Metric(columns, features.mean(0), whitener(scatter_of(centred), len(centred)))]

        def limit(own: Metric) -> float:
            z, labels = own(samples.features[:BLOCK]), samples.labels[:BLOCK]
            is_classmate = torch.from_numpy(labels[:, None] == labels)
            nearest = torch.cdist(z, z).masked_fill(is_classmate, torch.inf).amin(1)
            return NEAR / 2 * float(nearest.median()) ** 2

        content, sketch = (*layout.networks, *layout.looks.values())[0], metric(layout.sketch)
        upright = metric(content) + sketch
        return cls(upright, sketch + metric(layout.palette), list(map(limit, upright)))

    def originals(self, samples: Samples) -> ndarray:
        """A mask of one image from each set of near-duplicates in a class."""
        keep = np.ones(len(samples), bool)
        # In an order of their own: the reference may have the first seeds, and is not favoured.
        order = uniform(samples.seeds, "copies").argsort(kind="stable")
        for metric, limit in zip(self.upright, self.limits, strict=True):
            z = metric(samples.features)
            for _, at in positions_by_class(samples.labels[order]):
                keep[order[at]] &= ~repeats(z[order[at]], limit).numpy()
        return keep


class Witnesses:
    """Which members of a group repeat one another, once whatever they all share is taken away.

    That finds the frames of an odd video too, which in their class pass for bearers of a mark.
    """

    def __init__(self, likeness: Likeness, own: Samples, strangers: Samples) -> None:
        self.spaces = []
        for metric in likeness.rough:
            z, unrelated = metric(own.features), metric(strangers.features[:BLOCK])
            unrelated = unrelated - unrelated.mean(0)
            nearest = torch.cdist(z[: BLOCK // 4] - z.mean(0), unrelated).amin(1)
            self.spaces.append((z, unrelated, nearest.median()))

    def among(self, at: Tensor) -> Tensor:
        """For these positions in the claim: whether each repeats none that comes before it."""
        keep, first = torch.ones(len(at), dtype=torch.bool), at[:BLOCK]
        later = torch.full((len(first),) * 2, torch.inf).triu()
        for z, unrelated, usual in self.spaces if len(at) else ():
            members = z[first] - z[first].mean(0)
            by_chance = torch.cdist(members, unrelated).amin(1).clamp(max=usual)
            nearest = (torch.cdist(members, members) + later).amin(1)
            keep[:BLOCK] &= nearest.square() > NEAR * by_chance.square()
        return keep


def near_duplicate_counts(centred: Tensor) -> Tensor:
    """For each image, how many of these it resembles, itself included. Crops count too."""
    z = F.normalize(centred @ whitener(scatter_of(centred), len(centred)), dim=1)
    by_chance = 2 * math.sqrt(math.log(len(z)) / z.shape[1])  # the cosine of the nearest stranger
    return torch.cat(
        [(rows @ z.T > min(1.5 * by_chance, 0.9)).sum(1) for rows in z.split(BLOCK)]
    ).clamp(min=1)


@cache
def _projection(width: int) -> Tensor:
    return torch.randn(width, ROUGH, generator=torch.Generator().manual_seed(0))


def repeats(z: Tensor, limit: float) -> Tensor:
    """Whether each whitened row of `z` (m, d) nearly equals an earlier one."""
    m, d = z.shape
    rough = z @ _projection(d)
    lengths, nearest = rough.square().sum(1), []
    for start in range(0, m, BLOCK):
        stop = min(start + BLOCK, m)
        distances = torch.addmm(lengths[:stop], rough[start:stop], rough[:stop].T, alpha=-2)
        distances[:, start:] += torch.full((stop - start,) * 2, torch.inf).triu()
        nearest.append(distances.min(1).indices)
    earlier, norms = torch.cat(nearest), z.square().sum(1)
    # Capped, or a strong mark would make its bearers seem alike, being so far from the rest.
    unrelated = (norms + norms[earlier]).minimum(2 * norms.median())
    by_chance = math.exp(-2 * math.sqrt(math.log(m) / d))
    is_near = (z - z[earlier]).square().sum(1) <= (NEAR * by_chance * unrelated).clamp(max=limit)
    return is_near & (torch.arange(m) > 0)
