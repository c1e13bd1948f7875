"""From the samples that gave a group away to all that belong to it.

A search finds the most striking poisons. Here a claim's samples are a mixture of honest images and
members. A member's features are shifted by a mark, and its claim may be false:

    log odds(member) = log odds(any) + log P(mark | member) / P(mark | honest)
                                     + log P(content | member) / P(content | honest)

Expectation-maximisation alternates between these odds and everything that they rest on. Members
are kept out of what counts as honest, so the mark stands out more with each pass. The content is
read by whichever judge has most against the group, and a weak judge's word counts for less.
Shapes: m samples, d features, K groups.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.judges import MISFIT, Opinion, Rule
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.marks import Marks
from mendata_ray.method.search.setting import Inquiry

FREEDOM = 6  # of the Student distributions that model a mark: real features have heavy tails
FLAGGED_ODDS = -1.25  # log odds from which a mixture flags a sample
# A missed poison costs more than a treated honest image. So a group reaches down to these log odds,
# until this share of it is expected to be left, or it would hold this share of the set in vain.
FAINTEST, LEFT, HARM = -3.0, 0.05, 0.0025
BORNE = 1.5  # deviations along the mark, from which a sample bears it
UNSUPPORTED = -0.3  # the wrongness from which a sample may be a member without bearing the mark
LYING = 0.25  # in a group with a smaller share of true claims, none is believed
BELIEVED = 0.52  # in any other, the probability from which a member's claim is. Even odds are not
FEWEST = 3  # members that a mixture can be estimated from
PASSES, SETTLED = 15, 0.03  # growth ends once a pass changes less than this share of the members


def _log_odds(
    along: Tensor, wrongness: Tensor, moments: Tensor, prior: Tensor, truthful: Tensor
) -> Tensor:
    """`moments` (2, 2, …) are the mean and deviation along the mark, if honest and if a member."""

    def log_density(x: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
        squared = ((x - mean) / deviation).square() / (FREEDOM - 2)
        return -(FREEDOM + 1) / 2 * squared.log1p() - deviation.log()

    honest, member = moments
    # Past either mean a mark says no more, whichever distribution has the longer tail.
    clipped = along.clamp(honest[0] - honest[1], member[0] + honest[1])
    mark = log_density(clipped, *member) - log_density(clipped, *honest)
    return prior + mark + (truthful + (1 - truthful) * wrongness.exp()).log()


@dataclass(frozen=True)
class Mixture:
    """One group, in a form that is stored and applies to any sample."""

    claim: int  # or MARGINAL
    direction: ndarray  # (d,) along which the mark shifts the features; 0 if there is no mark
    offset: float
    moments: ndarray  # see `_log_odds`
    prior: float  # log odds of being a member
    truthful: float  # the share of the members whose claim is true
    rule: Rule | None = None
    slope: float = 0.0  # how far along the mark a unit of wrongness alone would move an image
    supplier: int = 0  # if it was found among one supplier's samples, and holds no others
    finding: int = 0  # its number, if it is acted on or shown

    def along(self, samples: Samples, wrongness: ndarray | None = None) -> ndarray:
        # Double precision keeps the batch's size from deciding a near tie.
        along = samples.features @ self.direction.astype(np.float64) - self.offset
        if not self.slope:
            return along
        return along - self.slope * (self.wrongness(samples) if wrongness is None else wrongness)

    def wrongness(self, samples: Samples) -> ndarray:
        return self.rule.wrongness(samples) if self.rule else np.zeros(len(samples))

    def log_odds(self, samples: Samples) -> ndarray:
        wrongness = self.wrongness(samples)
        along = self.along(samples, wrongness)
        given = (along, wrongness, self.moments, self.prior, self.truthful)
        odds = _log_odds(*(torch.tensor(x).double() for x in given)).numpy()
        bears_either = (along > self.moments[0] @ [1, BORNE]) | (wrongness > UNSUPPORTED)
        if self.supplier:
            bears_either &= samples.suppliers == self.supplier
        return np.where(bears_either, odds, odds.clip(max=2 * FLAGGED_ODDS))

    def is_true(self, members: Samples) -> ndarray:
        """Whether each one's claim is believed."""
        false = (1 - self.truthful) * np.exp(self.wrongness(members))
        is_believed = self.rule is not None and self.truthful >= LYING
        return is_believed & (self.truthful >= BELIEVED * (self.truthful + false))

    def bears_mark(self, samples: Samples, traces: bool) -> ndarray:
        """Whether each lies nearer to the members than to honest images, whatever it shows.

        With `traces`, it is enough to lie further that way than honest images do.
        """
        honest, member = self.moments
        middle = (honest[0] + member[0]) / 2
        return self.along(samples) > (min(middle, honest[0] + 3 * honest[1]) if traces else middle)


class Grown(NamedTuple):
    """K groups of one claim."""

    weights: Tensor  # (m, K) probabilities of being a member
    odds: Tensor
    marks: Marks
    slopes: Tensor
    moments: Tensor
    priors: Tensor
    truthful: Tensor
    opinions: list[Opinion]  # by judge
    leaders: Tensor  # (K,) the judge that each follows

    @property
    def members(self) -> Tensor:
        """The likelier ones, which describe it."""
        return self.odds >= FLAGGED_ODDS / 2

    def mixture(self, k: int, inquiry: Inquiry, sure: float = math.inf) -> Mixture:
        """From the log odds `sure`, a member does not count towards the harm that it may do."""
        hearings, marks = inquiry.hearings, self.marks
        ordered = self.odds[:, k].sort(descending=True).values
        found, vain = (
            ordered.sigmoid().cumsum(0),
            ((-ordered).sigmoid() * (ordered < sure)).cumsum(0),
        )
        is_wanted = (found < (1 - LEFT) * found[-1]) | (ordered >= FLAGGED_ODDS)
        is_cheap = vain < max(HARM * inquiry.whole_set, FEWEST)
        is_cheap &= vain < FEWEST + found / 3
        last = int((is_wanted & is_cheap).sum())
        lowest = float(ordered[max(last - 1, 0) : last + 1].mean().clamp(min=FAINTEST))
        lowest = min(lowest, FLAGGED_ODDS) if is_cheap[ordered >= FLAGGED_ODDS].all() else lowest
        return Mixture(
            inquiry.claim,
            marks.directions[k].numpy().copy(),
            float(marks.offsets[k]),
            self.moments[..., k].double().numpy(),
            float(self.priors[k]) + FLAGGED_ODDS - lowest,
            float(self.truthful[k]),
            hearings[self.leaders[k]].rule(self.weights[:, k]) if hearings else None,
            float(self.slopes[k]),
            inquiry.supplier,
        )


def doubtful(opinion: Opinion) -> Tensor:
    """Memberships to start from, where the labels are all there is to go by."""
    return (opinion.ranks < MISFIT).float().maximum((opinion.wrongness - 1).sigmoid())


def grow(inquiry: Inquiry, weights: Tensor, leaders: Tensor | None = None) -> Grown:
    """From these memberships. With `leaders`, the groups have no mark, and follow those judges."""
    for step in range(PASSES):
        if step % 2 == 0:
            opinions = [hearing.opinion(weights) for hearing in inquiry.hearings]
        grown = _fitted(inquiry, weights, opinions, leaders)
        updated = grown.odds.sigmoid()
        updated = updated.where(updated.sum(0) >= FEWEST, weights)
        if step % 2 == 0 and ((updated - weights).abs().sum(0) < SETTLED * updated.sum(0)).all():
            break
        weights = updated
    return grown


def completions(inquiry: Inquiry, weights: Tensor, leader: int) -> Iterator[Mixture]:
    """Ever wider forms of one group (m, 1) with no mark, once it is evidence.

    The wrong labels that it missed vouch for each other, so ever fewer of the doubtful may teach.
    """
    for strictness in (1, 1.5, 2, 2, 3, 3):
        barred = (strictness * weights).clamp(max=1)
        opinions = [hearing.opinion(barred) for hearing in inquiry.hearings]
        grown = _fitted(inquiry, weights, opinions, torch.tensor([leader]))
        weights = grown.odds.sigmoid()
        yield grown._replace(weights=barred).mixture(0, inquiry, sure=1.5)


def _fitted(
    inquiry: Inquiry, weights: Tensor, opinions: list[Opinion], leaders: Tensor | None
) -> Grown:
    total, marks = weights.sum(0), inquiry.whitened.marks(weights)
    each = torch.stack([own.wrongness for own in opinions or [Opinion.none(weights)]])
    truthful = torch.full((len(each), 1, len(total)), 0.5)
    if leaders is None:
        for _ in range(8):
            true = truthful / (truthful + (1 - truthful) * each.exp())
            truthful = ((weights * true).sum(1, keepdim=True) + 0.5) / (total + 1)
        # A weak judge doubts whoever may not teach it, so a group that follows it tends to swell.
        against = (weights * each).sum(1)
        leaders = against.minimum(against * inquiry.credit[:, None]).argmax(0)
    else:
        marks, truthful = Marks(*(0 * x for x in marks)), 0 * truthful
    wrongness, truthful = (x[leaders, :, torch.arange(len(total))].T for x in (each, truthful))
    # A look tells something of the content too, which would be counted twice. Half of that is
    # taken out: the poisons that were missed make it seem more than it is.
    rest = (1 - weights) / (1 - weights).sum(0).clamp(min=2 * FEWEST)
    centred = wrongness - (rest * wrongness).sum(0)
    slopes = (rest * centred * marks.scores).sum(0) / ((rest * centred.square()).sum(0) + 0.5)
    along = marks.scores - (slopes := slopes.clamp(min=0) / 2) * wrongness
    # One made-up honest sample at 0 ± 1 keeps a claim with no others in bounds.
    made_up = torch.tensor([[-1.0], [1]]).expand(2, len(total))
    honest = _moments(torch.cat([along, made_up]), torch.cat([1 - weights, made_up.abs() / 2]))
    moments = torch.stack([honest, _moments(along, weights).maximum(honest)])
    priors = (total / (len(weights) - total).clamp(min=1)).log()
    odds = _log_odds(along, wrongness, moments, priors, truthful[0])
    return Grown(weights, odds, marks, slopes, moments, priors, truthful[0], opinions, leaders)


def _moments(values: Tensor, weights: Tensor) -> Tensor:
    weights = weights / weights.sum(0)
    mean = (weights * values).sum(0)
    return torch.stack([mean, (weights * (values - mean).square()).sum(0).sqrt().clamp(min=0.5)])
