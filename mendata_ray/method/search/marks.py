"""The direction of a mark that some samples may bear, in all looks at once.

A mark that is faint in each look is often clear in their sum.
Shapes: m samples, d features, K marks, L looks.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.whitening import Metric


class Marks(NamedTuple):
    directions: Tensor  # (K, d): features @ direction − offset counts deviations of honest images
    offsets: Tensor
    scores: Tensor  # (m, K), each without the sample's own pull, or any few outliers would do
    by_look: Tensor  # (L, K): the separation in each look alone


class Whitened:
    """Some samples in the metric of each look."""

    def __init__(self, looks: list[Tensor], metrics: Iterable[Metric], width: int) -> None:
        self.looks, self.metrics, self.width = looks, list(metrics), width
        self.lengths = [z.square().sum(1, keepdim=True) for z in looks]

    def marks(self, weights: Tensor) -> Marks:
        """`weights` (m, K) are the probabilities of bearing each."""
        # A class with hardly any honest images is compared with the mean of all the data.
        rest = (1 - weights) / (1 - weights).sum(0).clamp(min=2 * SMALLEST_GROUP)
        members, lacking = weights / weights.sum(0).clamp(min=1), 1 - rest.sum(0)
        directions = torch.zeros(weights.shape[1], self.width)
        offsets = torch.zeros(weights.shape[1])
        scores, by_look = torch.zeros_like(weights), []
        for metric, z, lengths in zip(self.metrics, self.looks, self.lengths, strict=True):
            mark, usual = z.T @ (members - rest), z.T @ rest
            own = lengths - 2 * z @ usual + usual.square().sum(0)
            along = z @ mark - (usual * mark).sum(0) - (members - rest) * own
            variance = (rest * along.square()).sum(0) + lacking * mark.square().sum(0) + 1e-12
            # Independent measurements are best summed with these weights.
            weight = (members * along).sum(0).clamp(min=0) / variance + 1e-6
            full, start = metric.in_features(weight * mark, self.width)
            directions = directions + full
            offsets = offsets + start + weight * (usual * mark).sum(0)
            scores += weight * along
            by_look.append(weight * variance.sqrt())
        separations = torch.stack(by_look)
        variance = (rest * scores.square()).sum(0) + lacking * separations.square().sum(0)
        spread = variance.sqrt() + 1e-12
        return Marks(directions / spread[:, None], offsets / spread, scores / spread, separations)
