"""Groups that stand apart within one claim. Each is chosen on a half, and tested on the other.

    starts   in each look: groups within the claim, and the claim beside the strangers;
             for each judge: the images that it doubts
    marks    each start is refined in all looks at once
    test     are the other half's members concentrated in this claim, or misfits?

Nothing here knows which samples are the reference, so that can test a group on all of them.
Shapes: m samples of the claim, K groups.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mendata_ray.method.claims.judges import MISFIT, Hearing
from mendata_ray.method.records import MARGINAL, SMALLEST_GROUP
from mendata_ray.method.samples.tails import concentrated
from mendata_ray.method.samples.whitening import product
from mendata_ray.method.search.groups import MARGIN, against_others, distinct, find_groups
from mendata_ray.method.search.marks import Marks, Whitened
from mendata_ray.method.search.setting import Inquiry

SPLITS = 2  # ways to halve the samples, so that no one draw decides a plain case
KEPT = 3  # starts of each half, besides the judges'
BESIDE = 256  # strangers that a whole claim is set beside
LOOKALIKE = 10  # members: about what one costs a group in the test of concentration


class Proposal(NamedTuple):
    members: Tensor  # (m,) bool, in both halves
    p_value: float  # corrected for every proposal and test of this claim
    promise: float
    p_misfits: float  # by the judges' tests alone, and uncorrected


def propose(inquiry: Inquiry) -> list[Proposal]:
    """The p-values are Bonferroni's, which holds however the splits depend on each other."""
    sides, splits = (inquiry.samples, inquiry.compared), SPLITS
    if inquiry.claim == MARGINAL:  # only a judge can test a mark that is spread over the claims
        splits = int(bool(inquiry.hearings))
    found: list[Proposal] = []
    for split, side in itertools.product(range(splits), (False, True)):
        if split and not side and all(one.p_value == 1 for one in found):
            break  # as under most words
        half = _Half(inquiry, *(torch.from_numpy(x.half(split) == side) for x in sides))
        own = list(half.proposals())
        found += [x._replace(p_value=min(1.0, x.p_value * len(own) * 2 * splits)) for x in own]
    if inquiry.setting.comparable or not splits:
        found += _Half(inquiry, *(torch.ones(len(x), dtype=torch.bool) for x in sides)).proposals()
    return found


def lookalike_bars(boundaries: Tensor, strangers: Tensor) -> Tensor:
    """A claim may lie further along a direction than others do, or vary more. That is no mark, so
    strangers (n, K) need only stand out as far among themselves."""
    if len(strangers) < 2:
        return boundaries
    return boundaries.minimum(strangers.mean(0) + boundaries * strangers.std(0))


@dataclass(frozen=True)
class _Half:
    inquiry: Inquiry
    chooses: Tensor  # (m,)
    chooses_in_control: Tensor

    @cached_property
    def whitened(self) -> Whitened:
        return self.inquiry.whitened[self.chooses]

    def proposals(self) -> Iterator[Proposal]:
        if self.chooses.sum() < SMALLEST_GROUP:
            return
        weights = torch.cat(list(self._starts()), 1).float()
        for _ in range(3):
            weights = weights[:, weights.sum(0) >= SMALLEST_GROUP]
            marks = self.whitened.marks(weights)
            separations = (weights * marks.scores).sum(0) / weights.sum(0)
            weights = (marks.scores > (separations / 2).clamp(min=MARGIN)).float()
        keep = KEPT * (1 + (self.inquiry.claim == MARGINAL))
        doubted = [own for hearing in self.inquiry.hearings for own in self._of_doubtful(hearing)]
        yield from self._tested([(marks, separations), *doubted], keep)

    def _starts(self) -> Iterator[Tensor]:
        """Memberships, within this half."""
        inquiry = self.inquiry
        at = (inquiry.is_stranger & self.chooses_in_control).nonzero()[:BESIDE, 0]
        beside = inquiry.compared.features[at.numpy()]
        yield torch.zeros(int(self.chooses.sum()), 0, dtype=torch.bool)
        for z, metric in zip(self.whitened.looks, self.whitened.metrics, strict=True):
            if len(z) >= 2 * SMALLEST_GROUP:
                is_white = metric.axes is not None
                is_wide = inquiry.claim == MARGINAL and not is_white  # it has many outliers
                found = find_groups(z, is_white, starts=96 if is_wide else 32)
                yield found.members[:, distinct(found.members, found.separations, keep=6)]
            if len(beside) >= SMALLEST_GROUP:
                yield against_others(z, metric(beside))

    def _in_whole(self, weights: Tensor) -> Tensor:
        return torch.zeros(len(self.chooses), weights.shape[1]).index_put((self.chooses,), weights)

    def _of_doubtful(self, hearing: Hearing) -> Iterator[tuple[Marks, Tensor]]:
        """The mark, if any, of the images that seem mislabelled. It may be too faint to search for.

        Who bears it and who is mislabelled are estimated in turns.
        """

        def heard(weights: Tensor) -> Tensor:
            return hearing.opinion(self._in_whole(weights), self.chooses).wrongness[self.chooses]

        wrongness = heard(torch.zeros(int(self.chooses.sum()), 1))
        weights = (wrongness - 1.5).sigmoid()
        for step in range(6):
            if weights.sum() < SMALLEST_GROUP / 2:
                return
            marks = self.whitened.marks(weights)
            wrongness = heard(weights) if step in (0, 3) else wrongness
            separation = ((weights * marks.scores).sum(0) / weights.sum()).clamp(min=0)
            marked = separation * (marks.scores.clamp(-1, float(separation) + 1) - separation / 2)
            weights = (weights.mean().logit(1e-6) + marked + wrongness).sigmoid()
        yield marks, separation

    def _tested(self, found: list[tuple[Marks, Tensor]], keep: int) -> Iterator[Proposal]:
        """The most promising of the first marks, and all the others. Each has its separation."""
        inquiry, searched = self.inquiry, len(found[0][1])
        if not searched and not found[1:]:
            return
        directions, offsets = (torch.cat([own[part] for own, _ in found]) for part in (0, 1))
        scores = torch.cat([own.scores for own, _ in found], 1)
        separations, along = (
            torch.cat([own for _, own in found]),
            inquiry.along(directions, offsets),
        )
        seen, unseen = (
            along[inquiry.is_stranger & (self.chooses_in_control == side)] for side in (True, False)
        )
        # (3, K). The lowest that lets few lookalikes in is taken.
        boundaries = (torch.tensor([[0.5], [0.65], [0.8]]) * separations).clamp(min=MARGIN - 1)
        bars = lookalike_bars(boundaries, seen)
        sizes, lookalikes = (scores[:, None] > boundaries).sum(0), (seen[:, None] > bars).sum(0)
        best = (sizes - LOOKALIKE * lookalikes).argmax(0), torch.arange(len(separations))
        boundaries, bars, sizes, lookalikes = (
            x[best] for x in (boundaries, bars, sizes, lookalikes)
        )
        chosen, promise = scores > boundaries, separations * (sizes >= SMALLEST_GROUP)
        if len(seen):
            promise *= sizes.sqrt() * (sizes / len(chosen) * len(seen) / (lookalikes + 1)).log1p()
        else:
            promise *= sizes**0.25
        at = distinct(chosen[:, :searched], promise[:searched], keep)
        if not (at := at + [k for k in range(searched, len(promise)) if promise[k] > 0]):
            return
        features = torch.from_numpy(inquiry.samples.features)
        members = product(features, directions[at].T) - offsets[at] > boundaries[at]
        members[self.chooses] = chosen[:, at]
        # Even those of its bearers that are not counted must not teach the judges.
        bearers = self._in_whole((scores[:, at] > MARGIN / 2).float())
        misfits = [x.opinion(bearers, self.chooses).ranks < MISFIT for x in inquiry.hearings]
        for place, k in enumerate(at):
            inside = inquiry.witnesses(members[:, place], self.chooses) & ~self.chooses
            outside = ~members[:, place] & ~self.chooses
            tails = [concentrated(inside[inside | outside], unseen[:, k] > bars[k])]
            tails += [concentrated(x[inside, place], x[outside, place]) for x in misfits]
            p_value, p_misfits = min(tails) * len(tails), min(tails[1:], default=1)
            yield Proposal(members[:, place], p_value, float(promise[k]), p_misfits)
