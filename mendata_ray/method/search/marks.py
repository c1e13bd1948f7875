"""The direction of a mark that some samples may bear, in all looks at once.

A mark that is faint in each look is often clear in their sum.
Shapes: m samples, d features, K marks, L looks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.records import SMALLEST_GROUP
from mendata_ray.method.samples.whitening import Metric, product
from mendata_ray.method.views.base import LOOK

WILD = 2.0  # times the usual length of a row, to which longer ones are cut
NARROWEST = 0.1  # of the metric's deviation. Grey images do not vary in colour at all


class Marks(NamedTuple):
    directions: Tensor  # (K, d): features @ direction − offset counts deviations of honest images
    offsets: Tensor
    scores: Tensor  # (m, K), each without the sample's own pull, or any few outliers would do
    by_look: Tensor  # (L, K): the separation in each look alone


def _tamed(z: Tensor) -> Tensor:
    """A few wild images would otherwise be every group's mark, and every direction's spread."""
    lengths = torch.linalg.vector_norm(z, dim=1, keepdim=True).clamp(min=1e-9)
    return z.mul_((WILD * lengths.median() / lengths).clamp(max=1))


@dataclass(frozen=True)
class Whitened:
    """Some samples in the metric of each look."""

    metrics: list[Metric]
    width: int
    looks: list[Tensor]
    lengths: list[Tensor]  # (m, 1): of their rows, squared
    says: list[float]  # of each look. Networks see much the same, so together they count as one

    @classmethod
    def of(cls, features: ndarray, metrics: Mapping[str, Metric]) -> Self:
        looks = [_tamed(metric(features)) for metric in metrics.values()]
        lengths = [z.square().sum(1, keepdim=True) for z in looks]
        networks = [name for name in metrics if name.startswith(LOOK)]
        says = [1 / len(networks) if name in networks else 1.0 for name in metrics]
        return cls([*metrics.values()], features.shape[1], looks, lengths, says)

    def __getitem__(self, at: Tensor) -> Self:
        looks, lengths = ([x[at] for x in own] for own in (self.looks, self.lengths))
        return replace(self, looks=looks, lengths=lengths)

    def marks(self, weights: Tensor) -> Marks:
        """`weights` (m, K) are the probabilities of bearing each."""
        # A class with hardly any honest images is compared with the mean of all the data.
        rest = (1 - weights) / (1 - weights).sum(0).clamp(min=2 * SMALLEST_GROUP)
        members, lacking = weights / weights.sum(0).clamp(min=1), 1 - rest.sum(0)
        directions = torch.zeros(weights.shape[1], self.width)
        offsets = torch.zeros(weights.shape[1])
        scores, by_look = torch.zeros_like(weights), []
        each = zip(self.metrics, self.looks, self.lengths, self.says, strict=True)
        for metric, z, lengths, say in each:
            both = product(torch.cat([members - rest, rest], 1).T, z).T
            (mark, usual), (on_mark, on_usual) = (
                both.tensor_split(2, 1),
                product(z, both).tensor_split(2, 1),
            )
            own = lengths - 2 * on_usual + usual.square().sum(0)
            along = on_mark - (usual * mark).sum(0) - (members - rest) * own
            variance = (rest * along.square()).sum(0) + lacking * mark.square().sum(0)
            variance = variance.maximum(NARROWEST**2 * mark.square().sum(0)) + 1e-12
            # Independent measurements are best summed with these weights.
            weight = say * (members * along).sum(0).clamp(min=0) / variance + 1e-6
            full, start = metric.in_features(weight * mark, self.width)
            directions = directions + full
            offsets = offsets + start + weight * (usual * mark).sum(0)
            scores += weight * along
            by_look.append(weight * variance.sqrt())
        separations = torch.stack(by_look)
        variance = (rest * scores.square()).sum(0) + lacking * separations.square().sum(0)
        spread = variance.maximum(separations.square().sum(0) / 2).sqrt() + 1e-12
        return Marks(directions / spread[:, None], offsets / spread, scores / spread, separations)
