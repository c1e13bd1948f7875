"""A group that the reference lacks.

If nothing was tampered with, the reference samples are scattered through a class at random, so
their number inside any group that was found without them is hypergeometric.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate, Test, fewest
from mendata_ray.method.evidence.tails import at_most, at_most_across
from mendata_ray.method.records import MARGINAL, MISFITS, Attack
from mendata_ray.method.search.proposals import BOTH


class ReferenceTest(Test):
    verdict = "confirmed"

    def claims(self, groups: Sequence[Candidate]) -> ndarray:
        """A fifth for the groups across classes. Of the others, the most peculiar get most."""
        marginal = np.array([group.label == MARGINAL for group in groups], bool)
        weights = np.array([_bet(group) for group in groups], np.float32).astype(np.float64)
        part = np.where(marginal, 0.2, 0.8) if not marginal.all() else 1
        totals = np.where(marginal, weights[marginal].sum(), weights[~marginal].sum())
        return part * weights / totals.clip(1e-12) * self.context.comparable

    def tail(self, group: Candidate) -> float:
        if not self.context.comparable or group.half != BOTH:
            return 1.0
        # With enough samples any slight difference is significant. Poison is all but absent from
        # the reference, so its odds of being trusted must also be under half the usual odds.
        untrusted, usually_untrusted = group.size - group.reference, group.size - group.expected
        if 2 * group.reference * usually_untrusted > untrusted * group.expected:
            return 1.0
        size = group.reference + round(untrusted * group.distinct)
        if group.label == MARGINAL:
            return at_most_across(group.reference, size, group.expected * size / max(group.size, 1))
        in_class = self.context.counts[:, group.label]
        return at_most(group.reference, size, int(in_class[1]), int(in_class.sum()))

    def reach(self, error: float) -> dict[Attack, int | None]:
        if not self.context.comparable:
            return {}
        untrusted, total = self.context.sides[0], sum(self.context.sides)

        def is_found(size: int) -> bool:
            """The search gathers about half of a faint mark's bearers, and several groups."""
            return (untrusted / total) ** (size / 2) <= error / 8

        return {"faint_mark": fewest(is_found, total // 5)}


def _bet(group: Candidate) -> float:
    """Groups of one half only repeat those of both, and a whole class cannot lack the reference."""
    if group.half != BOTH or group.label == MARGINAL:
        return float(group.half == BOTH)
    rest = 1.0 if group.look == MISFITS else 1 - group.chosen.members / group.chosen.among
    return (group.enrichment * rest) ** 2
