"""Groups that may be poison. Each is chosen on one half of the samples, and counted on both.

    starts   in each look: groups within the class, and the class beside the others
             and the images whose label is doubtful
    grow     each start into a mark in all looks at once
    count    its members, their misfits, and their lookalikes in other classes

Nothing here knows which samples are the reference, so that can test a group on all of them.
Shapes: m samples of the choosing half, K groups.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.misfits import COMPARED
from mendata_ray.method.claims.variety import Variety, Yardstick
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.copies import Sifted
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.groups import (
    MARGIN,
    SMALLEST_GROUP,
    against_others,
    distinct,
    find_groups,
)
from mendata_ray.method.search.marks import Marks, Whitened
from mendata_ray.method.search.whitening import Control, Metric

SMALLEST_CLASS = 4 * SMALLEST_GROUP
BOTH = -1  # in place of a half: all samples chose the group, so only the reference can test it
# The one scale of separation, in deviations of honest images. Honest groups, such as the horses
# that face left, lie at 3 to 5. Most triggers lie beyond 8.
FAINT, SHARP = 6.0, 8.0
LOOKALIKE = 10  # members: about what one costs a group in the test of enrichment


class Count(NamedTuple):
    """A group in one half of the samples. Near-duplicates count once."""

    members: int
    among: int  # images of its class, or of all classes
    lookalikes: int = 0  # images of other classes that would be members
    control: int = 0  # images of other classes
    misfits: int | None = None  # members that do not show their label; None if nothing can tell
    strays: int | None = None  # see claims/misfits.py

    @property
    def enrichment(self) -> float:
        """How many times as common members are in their class as elsewhere."""
        if not self.control:
            return 1.0
        return self.members / max(self.among, 1) * self.control / (self.lookalikes + 1)


class Line(NamedTuple):
    """A linear critic: features @ direction − offset counts deviations of honest images."""

    direction: ndarray
    offset: float
    separation: float  # the members' mean score
    boundary: float  # the score above which a sample is a member
    bar: float  # the score above which an image of another class is a lookalike


@dataclass(frozen=True)
class Proposal:
    label: int  # its class, or MARGINAL
    half: int  # that chose it
    line: Line
    by_look: dict[str, float]  # the separation in each look alone
    chosen: Count  # in the half that chose it
    held_out: Count
    distinct: float  # the share of members that are no copies, relative to classmates
    variety: Variety | None  # None without a recogniser


class Check(Protocol):
    """How well the m samples of one claim bear it out, once it is learnt without some `members`."""

    @property
    def teachers(self) -> Tensor:
        """(m,): 1 for those that may teach it."""

    def contradictions(self, members: Tensor, chosen: Tensor) -> tuple[Tensor, ...] | None:
        """Masks of the misfits, and perhaps of the strays."""

    def wrongness(self, members: Tensor) -> Tensor | None:
        """log P(content | the claim is false) / P(content | it is true)."""


class Checks(Protocol):
    def of_class(self, label: int, samples: Samples, half: int) -> Check | None: ...

    def misfits(self, samples: Samples) -> ndarray: ...


@dataclass(frozen=True)
class Search:
    control: Control
    labels: Checks | None
    yardstick: Yardstick | None
    halves: tuple[int, ...]

    def in_classes(self, classes: list[tuple[int, Sifted]]) -> list[Proposal]:
        """MARGINAL stands for all of them: for marks that are spread out, or want of labels."""
        found: list[Proposal] = []
        for label, drawn in classes:
            if (~self.control.samples.makes(label)).sum() >= SMALLEST_CLASS:
                metrics = self.control.metrics(label)
                looks = [metric(drawn.originals.features) for metric in metrics.values()]
                for half in self.halves:
                    found += _Half(self, label, half, drawn, metrics).proposals(looks)
        return found


def _in_half(halves: ndarray, half: int) -> ndarray:
    return (halves == half) | (half == BOTH)


@dataclass(frozen=True)
class _Half:
    """One class, or all of them, as one half sees it."""

    search: Search
    label: int
    half: int
    drawn: Sifted
    metrics: dict[str, Metric]

    @cached_property
    def chooses(self) -> Tensor:
        return torch.from_numpy(_in_half(self.drawn.originals.halves, self.half))

    @cached_property
    def others(self) -> tuple[ndarray, ndarray]:
        """Masks of the other classes in the control: the choosing half, and the other."""
        control = self.search.control.samples
        foreign = ~control.fall_under(self.label)
        chooses = _in_half(control.halves, self.half)
        return foreign & chooses, foreign & ~chooses

    @cached_property
    def check(self) -> Check | None:
        if self.search.labels is None or self.label == MARGINAL or self.half == BOTH:
            return None
        return self.search.labels.of_class(self.label, self.drawn.originals, self.half)

    def proposals(self, looks: list[Tensor]) -> Iterator[Proposal]:
        if self.chooses.sum() < SMALLEST_GROUP:
            return
        width = self.drawn.samples.features.shape[1]
        whitened = Whitened([z[self.chooses] for z in looks], self.metrics.values(), width)
        weights = torch.cat(list(self._starts(whitened.looks)), 1).float()
        for _ in range(3):
            weights = weights[:, weights.sum(0) >= SMALLEST_GROUP]
            marks = whitened.marks(weights)
            separations = (weights * marks.scores).sum(0) / weights.sum(0)
            weights = (marks.scores > (separations / 2).clamp(min=MARGIN)).float()
        yield from self._counted(marks, separations, keep=8 if self.label == MARGINAL else 3)
        if self.check is not None:
            yield from self._of_doubtful(whitened, self.check)

    def _starts(self, looks: list[Tensor]) -> Iterator[Tensor]:
        """Memberships (m, K)."""
        beside = self.search.control.samples[np.flatnonzero(self.others[0])[: COMPARED // 4]]
        yield torch.zeros(len(looks[0]), 0, dtype=torch.bool)
        for z, metric in zip(looks, self.metrics.values(), strict=True):
            if len(z) >= SMALLEST_CLASS // 2:
                is_wide = self.label == MARGINAL and not metric.is_white  # it has many outliers
                found = find_groups(z, metric.is_white, starts=96 if is_wide else 32)
                yield found.members[:, distinct(found.members, found.separations, keep=6)]
            if len(beside) >= SMALLEST_GROUP:
                yield against_others(z, metric(beside.features))

    def _of_doubtful(self, whitened: Whitened, check: Check) -> Iterator[Proposal]:
        """The mark, if any, of the images that seem mislabelled. It may be too faint to search for.

        Who bears it and who is mislabelled are estimated in turns.
        """
        weights, everyone = 1 - check.teachers[self.chooses], torch.zeros(len(self.chooses))
        for _ in range(6):
            everyone[self.chooses] = weights
            if weights.sum() < SMALLEST_GROUP or (wrongness := check.wrongness(everyone)) is None:
                return
            marks = whitened.marks(weights[:, None])
            separation = (weights @ marks.scores / weights.sum()).clamp(min=0)
            marked = separation * (
                marks.scores[:, 0].clamp(-1, float(separation) + 1) - separation / 2
            )
            weights = (weights.mean().logit() + marked + wrongness[self.chooses]).sigmoid()
        yield from self._counted(marks, separation, keep=1, untaught=everyone)

    def _counted(
        self, marks: Marks, separations: Tensor, keep: int, untaught: Tensor | None = None
    ) -> Iterator[Proposal]:
        """The most promising of these marks."""
        if not len(separations):
            return
        # (3, K). The lowest that lets few lookalikes in is taken.
        boundaries = (torch.tensor([[0.5], [0.65], [0.8]]) * separations).clamp(min=MARGIN - 1)
        bars, lookalikes = boundaries, torch.zeros(2, *boundaries.shape, dtype=torch.long)
        control = [int(x.sum()) for x in self.others]
        sizes = (marks.scores[:, None] > boundaries).sum(0)
        if control[0] > 1:
            features = torch.from_numpy(self.search.control.samples.features)
            along = (features @ marks.directions.T - marks.offsets)[:, None]
            # A class may lie further along a direction than others do, or vary more. That is no
            # mark, so the others need only stand out as far among themselves.
            usual = along[self.others[0]]
            bars = boundaries.minimum(usual.mean(0) + boundaries * usual.std(0))
            lookalikes = torch.stack([(along[mask] > bars).sum(0) for mask in self.others])
        best = ((sizes - LOOKALIKE * lookalikes[0]).argmax(0), torch.arange(len(separations)))
        boundaries, bars, size, lookalikes = (
            x[..., *best] for x in (boundaries, bars, sizes, lookalikes)
        )
        members, promise = marks.scores > boundaries, separations
        if control[0] > 1:
            enrichment = size / len(members) * control[0] / (lookalikes[0] + 1)
            promise = separations * size.sqrt() * enrichment.log()
        for k in distinct(members, promise.where(size >= SMALLEST_GROUP, 0), keep):
            numbers = (float(x[k]) for x in (marks.offsets, separations, boundaries, bars))
            line = Line(marks.directions[k].numpy(), *numbers)
            with_copies = self.drawn.samples.features @ line.direction - line.offset > line.boundary
            inside = torch.from_numpy(with_copies[self.drawn.original])
            inside[self.chooses] = members[:, k]
            # Even those of its bearers that are not counted must not teach the recogniser.
            bearers = inside.float() if untaught is None else untaught.clone()
            bearers[self.chooses] += marks.scores[:, k] > MARGIN / 2
            contradicted = self._contradictions(bearers.clamp(max=1), inside)
            own, yardstick = self.drawn.originals, self.search.yardstick
            counted = yardstick.witnesses(own, inside, self.chooses) if yardstick else inside
            chosen, held_out = (
                Count(
                    int(counted[at].sum()),
                    int((at & (counted | ~inside)).sum()),
                    int(lookalikes[side, k]),
                    control[side],
                    *(int((mask & counted)[at].sum()) for mask in contradicted),
                )
                for side, at in enumerate((self.chooses, ~self.chooses))
            )
            yield Proposal(
                self.label,
                self.half,
                line,
                dict(zip(self.metrics, marks.by_look[:, k].tolist(), strict=True)),
                chosen,
                held_out,
                self.drawn.distinct(with_copies),
                yardstick.variety(own[(inside & self.chooses).numpy()]) if yardstick else None,
            )

    def _contradictions(self, bearers: Tensor, inside: Tensor) -> tuple[Tensor, ...]:
        if self.check is not None:
            return self.check.contradictions(bearers, inside & self.chooses) or ()
        if self.search.labels is None or self.label != MARGINAL:
            return ()
        # A mark that is spread over the classes is learnt as a trait of none.
        misfits, members = torch.zeros_like(inside), self.drawn.originals[inside.numpy()]
        misfits[inside] = torch.from_numpy(self.search.labels.misfits(members))
        return (misfits,)
