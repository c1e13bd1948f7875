"""A group that the reference lacks.

If nothing was tampered with, the reference samples are scattered through a class at random, so
their number inside any group that was found without them is hypergeometric.
"""

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate, CountingTest
from mendata_ray.method.evidence.tails import at_most, at_most_across
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.search.proposals import SMALLEST_CLASS

MARGINAL_CLAIM = 0.2  # for the groups that span all classes
LARGEST = 0.2  # of the set: a test that needs more poison than this is no test
NOTABLE = 0.001  # lower than for other tests, since here every group is a fresh chance


class ReferenceTest(CountingTest):
    share, verdict, finds = 0.6, "confirmed", "faint_mark"

    def claims(self) -> ndarray:
        """Groups that are peculiar to their class get most."""
        marginal = np.array([group.label == MARGINAL for group in self.groups], bool)
        enrichment = np.array([g.enrichment * (not g.borrowed) for g in self.groups], np.float32)
        weights = np.where(marginal, 1.0, enrichment.astype(np.float64) ** 2)
        part = np.where(marginal, MARGINAL_CLAIM, 1 - MARGINAL_CLAIM) if not marginal.all() else 1
        totals = np.where(marginal, weights[marginal].sum(), weights[~marginal].sum())
        return part * weights / totals.clip(1e-12) * self.context.comparable

    def tail(self, group: Candidate) -> float:
        # With enough samples any slight difference is significant. Poison is all but absent from
        # the reference, so its odds of being trusted must also be under half the usual odds.
        untrusted, usually_untrusted = group.size - group.reference, group.size - group.expected
        if 2 * group.reference * usually_untrusted > untrusted * group.expected:
            return 1.0
        size = group.reference + round(untrusted * group.portrait.distinct)
        if group.label == MARGINAL:
            return at_most_across(group.reference, size, group.expected * size / max(group.size, 1))
        in_class = self.context.counts[:, group.label]
        return at_most(group.reference, size, int(in_class[1]), int(in_class.sum()))

    def is_notable(self, group: Candidate, tail: float) -> bool:
        return tail <= NOTABLE

    def smallest(self) -> int | None:
        if not self.context.comparable:
            return None
        untrusted, reference = self.context.counts.sum(1).tolist()
        total = untrusted + reference
        most = int(LARGEST * total) if total >= SMALLEST_CLASS else 0
        return self.fewest(lambda size: (untrusted / total) ** size, among=2, most=most)
