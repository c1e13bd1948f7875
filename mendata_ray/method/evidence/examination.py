"""One claim from start to finish: propose, grow, test, and measure."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import torch
from torch import Tensor

from mendata_ray.method.claims.judges import GROSS, SLACK
from mendata_ray.method.evidence.measures import Measuring
from mendata_ray.method.records import MARGINAL, MISFITS, SMALLEST_GROUP
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.samples.tails import at_most, surplus
from mendata_ray.method.search.groups import distinct
from mendata_ray.method.search.growth import (
    FEWEST,
    FLAGGED_ODDS,
    Grown,
    Mixture,
    completions,
    doubtful,
    grow,
)
from mendata_ray.method.search.proposals import Proposal, propose
from mendata_ray.method.search.setting import Inquiry

ADDED = 0.008  # of the set: what may join a finding after it was measured, or a quarter of it
EXAMPLES = 48
GROWN = 5  # proposals of one claim
SAME = 0.8  # the share of their members from which two grown groups are one
HOPELESS = 0.05  # a p-value that the correction for the other claims will take past any bar
GROWTH = 4  # times the members that were tested: the most that a group may hold on their strength


@dataclass(frozen=True)
class Group:
    mixture: Mixture
    start: tuple[Tensor, int]  # its memberships (m, 1), and the judge that it follows
    examples: Samples  # some of those that it flags
    look: str  # in which it stands out most, or MISFITS
    untrusted: int
    reference: int
    separation: float
    enrichment: float
    share: float  # of its claim's samples
    has_classmates: bool  # enough of those are no members
    numbers: dict[str, float]
    p_real: float  # that chance made it, corrected for the other groups of its claim
    p_trusted: float  # that so few of its members are in the reference, likewise
    is_tainted: bool  # the reference has its like about as often as the rest does


def examine(inquiry: Inquiry) -> list[Group]:
    if len(inquiry.samples) < 2 * SMALLEST_GROUP:
        return []
    groups = [*_marked(inquiry), *_unmarked(inquiry)]
    # The most peculiar groups get most of the error that the reference's test is allowed.
    bets = [(1 + own.enrichment * (1 - own.share)) ** 2 for own in groups]
    return [
        replace(own, p_trusted=min(1.0, own.p_trusted * sum(bets) / bet))
        for own, bet in zip(groups, bets, strict=True)
    ]


def completed(inquiry: Inquiry, group: Group) -> Group:
    """Wrong labels with no mark, widened as far as a finding may grow beyond what was measured."""

    def size(mixture: Mixture) -> int:
        return int((mixture.log_odds(inquiry.samples) >= FLAGGED_ODDS).sum())

    steps = completions(inquiry, *group.start)
    flagged, first = size(group.mixture), next(steps)  # which rests on the measured members alone
    most = max(1.1 * size(first), flagged + max(flagged / 4, ADDED * inquiry.whole_set))
    wider = [first, *takewhile(lambda own: size(own) <= most, steps)]
    return replace(group, mixture=max([group.mixture, *wider], key=size))


def _marked(inquiry: Inquiry) -> Iterator[Group]:
    # The reference can confirm any group, and one across the claims may be worth a mention.
    is_open = inquiry.setting.comparable or inquiry.claim == MARGINAL
    if not (proposals := [one for one in propose(inquiry) if is_open or one.p_value < HOPELESS]):
        return
    starts = torch.stack([one.members for one in proposals], 1)
    most = GROWN * (1 + (inquiry.claim == MARGINAL))
    # The sharpest and the most mislabelled take turns.
    merits = torch.tensor([[-one.promise, one.p_misfits] for one in proposals], dtype=torch.float64)
    at = distinct(starts, 1 / (1 + merits.argsort(dim=0, stable=True).argsort(0).amin(1)), most)
    grown = grow(inquiry, starts[:, at].float())
    sizes = grown.members.sum(0)
    for k in distinct(grown.members, (1 + grown.moments[1, 0]) * (sizes >= FEWEST), most, SAME):
        members = grown.members[:, k]
        tested = (one.p_value for one in proposals if _stands_for(one, members))
        look = [*inquiry.metrics][int(grown.marks.by_look[:, k].argmax())]
        yield _group(inquiry, grown, k, look, min(tested, default=1.0))


def _stands_for(proposal: Proposal, members: Tensor) -> bool:
    shared = (proposal.members & members).sum()
    return bool(2 * shared >= proposal.members.sum() and GROWTH * shared >= members.sum())


def _unmarked(inquiry: Inquiry) -> Iterator[Group]:
    """A claim's misfits. No sample chose them, so all are counted."""
    nobody = torch.zeros(len(inquiry.samples), 1)
    for place, hearing in enumerate(inquiry.hearings if inquiry.claim != MARGINAL else ()):
        if hearing.usual is None:
            continue
        opinion = hearing.opinion(nobody)
        counted = int(inquiry.witnesses(gross := opinion.ranks[:, 0] < GROSS, gross).sum())
        tail = len(inquiry.hearings) * surplus(counted, len(gross), hearing.usual + SLACK)
        if counted >= SMALLEST_GROUP and tail < HOPELESS:
            grown = grow(inquiry, doubtful(opinion), torch.tensor([place]))
            if grown.members.sum() >= FEWEST:
                yield _group(inquiry, grown, 0, MISFITS, tail)


def _group(inquiry: Inquiry, grown: Grown, k: int, look: str, p_real: float) -> Group:
    members, mixture = grown.members[:, k], grown.mixture(k, inquiry)
    samples, witnesses = inquiry.samples, inquiry.witnesses(members, members)
    trusted = torch.from_numpy(samples.reference)
    counted = witnesses | ~members
    found, size = int((witnesses & trusted).sum()), int(witnesses.sum())
    usual, among = int((counted & trusted).sum()), int(counted.sum())
    # With enough samples any slight difference is significant. Poison is all but absent from the
    # reference, so its odds of being trusted must also be under half the usual odds.
    is_lacking = 2 * found * (among - usual) <= (size - found) * usual
    can_test = inquiry.setting.comparable and is_lacking
    flagged = np.flatnonzero(mixture.log_odds(inquiry.drawn) >= FLAGGED_ODDS)
    measuring, in_reference = Measuring(inquiry, grown, k, size), inquiry.drawn.reference[flagged]
    return Group(
        mixture,
        (grown.weights[:, k, None].clone(), int(grown.leaders[k])),
        inquiry.drawn[flagged[:EXAMPLES]],
        look,
        round(int((~in_reference).sum()) * inquiry.weight),
        int(in_reference.sum()),
        measuring.separation,
        measuring.enrichment,
        float(members.float().mean()),
        measuring.has_classmates,
        measuring.numbers(),
        p_real,
        at_most(found, size, usual, among) if can_test else 1.0,
        found >= FEWEST and not is_lacking,
    )
