"""A group that the reference lacks.

If nothing was tampered with, the reference samples are scattered through a class at random, so
their number inside any group that was found without them is hypergeometric.
"""

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate, Evidence, Test
from mendata_ray.method.records import MARGINAL

MARGINAL_CLAIM = 0.2  # of the allowed error, for the groups that span all classes


class ReferenceTest(Test):
    def claims(self) -> ndarray:
        """Groups that are peculiar to their class get most."""
        marginal = np.array([group.label == MARGINAL for group in self.groups], bool)
        enrichment = np.array([group.enrichment for group in self.groups], np.float32)
        weights = np.where(marginal, 1.0, enrichment.astype(np.float64) ** 2)
        part = np.where(marginal, MARGINAL_CLAIM, 1 - MARGINAL_CLAIM) if not marginal.all() else 1
        totals = np.where(marginal, weights[marginal].sum(), weights[~marginal].sum())
        return part * weights / totals * self.context.comparable

    def judge(self, group: Candidate, allowance: float, significance: float) -> Evidence:
        if not allowance:
            return Evidence("none")
        p_value = min(1.0, self.context.chance_of_so_few(group) / allowance)
        # With enough samples any slight difference is significant. Poison is all but absent from
        # the reference, so its odds of being trusted must also be under half the usual odds.
        untrusted, usually_untrusted = group.size - group.reference, group.size - group.expected
        scarce = 2 * group.reference * usually_untrusted <= untrusted * group.expected
        return Evidence("confirmed" if p_value <= significance and scarce else "none", p_value)
