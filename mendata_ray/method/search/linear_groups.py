"""The groups that the search found, as arrays that score any sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.table import Samples, positions_by_class
from mendata_ray.method.search.proposals import Proposal


@dataclass(frozen=True)
class LinearGroups:
    """One entry for each group. The fields that `Line` has too mean the same here."""

    label: ndarray
    direction: ndarray
    offset: ndarray
    boundary: ndarray
    threshold: ndarray  # deviations, from which a sample is flagged if the group is acted on
    belief: ndarray  # from 0 to 1: orders the samples of groups that are not acted on
    finding: ndarray  # the number of the finding that it is part of; 0 if it is not acted on

    @classmethod
    def of(cls, found: Sequence[Proposal]) -> Self:
        def column(name: str) -> ndarray:
            return np.array([getattr(one.line, name) for one in found], np.float32)

        enrichment = np.array([one.chosen.enrichment for one in found], np.float32)
        return cls(
            label=np.array([one.label for one in found], np.int64),
            direction=column("direction"),
            offset=column("offset"),
            boundary=column("boundary"),
            # Wider than the group that is tested: a missed poison costs more than a softened image.
            threshold=np.maximum(column("separation") / 3, 2.25),
            belief=enrichment / (enrichment + 10),
            finding=np.zeros(len(found), np.int64),
        )

    def after(self, earlier: Self) -> Self:
        """These groups, behind those of `earlier` that were acted on."""
        kept = earlier.finding > 0
        columns = ([getattr(earlier, f.name)[kept], getattr(self, f.name)] for f in fields(self))
        return type(self)(
            *(np.concatenate([x for x in pair if len(x)] or pair[1:]) for pair in columns)
        )

    def holds(self, samples: Samples, which: slice = slice(None)) -> ndarray:
        """(n, groups): which of these samples have these groups' looks, whatever their class."""
        along = samples.features @ self.direction[which].astype(np.float64).T - self.offset[which]
        return along > self.boundary[which]

    def distances(self, samples: Samples) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
        """For each class: its positions, the groups that apply, and how far along each they lie."""
        by_class = dict(positions_by_class(self.label))
        parts = [(part, (MARGINAL, label)) for label, part in positions_by_class(samples.labels)]
        if samples.claims is not None:  # a sample may then be in several parts
            parts = [(np.flatnonzero(samples.fall_under(x)), (x,)) for x in by_class]  # type: ignore[misc]
        for part, labels in parts:
            which = np.sort(np.concatenate([by_class.get(x, ()) for x in labels])).astype(np.intp)
            if len(which) and len(part):
                # Double precision keeps the batch's size from deciding a near tie.
                directions = self.direction[which].astype(np.float64)
                yield part, which, samples.features[part] @ directions.T - self.offset[which]

    def score(self, samples: Samples) -> tuple[ndarray, ndarray]:
        """Each sample's score, and the finding that gave it.

        The score is 1 at the threshold of a group that is acted on. Other groups give less.
        """
        scores, findings = np.full(len(samples), -np.inf), np.zeros(len(samples), np.int64)
        for part, which, along in self.distances(samples):
            along = along / self.threshold[which]
            doubted = self.belief[which] * np.tanh(along / 2)
            each = np.where(self.finding[which] > 0, along, doubted)
            best = each.max(1) > scores[part]
            scores[part[best]] = each.max(1)[best]
            findings[part[best]] = self.finding[which][each.argmax(1)[best]]
        return np.nan_to_num(scores, neginf=0), findings

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        """The distance along the group that suits each sample best."""
        if not len(self.label):
            return 0 * features.sum(1)
        groups = {k: torch.tensor(v, device=features.device) for k, v in vars(self).items()}
        along = features @ groups["direction"].T - groups["offset"]
        applies = (groups["label"] == labels[:, None]) | (groups["label"] == MARGINAL)
        weight = torch.where(groups["finding"] > 0, 1, groups["belief"]) / groups["threshold"]
        best = (along * weight).masked_fill(~applies, -torch.inf).argmax(1, keepdim=True)
        return (along / groups["direction"].norm(dim=1)).gather(1, best)[:, 0] * applies.any(1)
