"""A class with far more misfits than the other classes have. This needs no reference.

Some classes are harder to recognise than others, so the test allows any class a generous share
of misfits, and asks whether chance can explain the rest.
"""

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate, Evidence, Test
from mendata_ray.method.evidence.tails import at_least
from mendata_ray.method.records import MISFITS

# An honest class may have this share of misfits, and this many times an ordinary class's on top.
MARGIN, FACTOR = 0.04, 2.0


class MislabelledTest(Test):
    def claims(self) -> ndarray:
        """Evenly, over every class: those with too few misfits to be candidates count too."""
        classes = self.context.counts.shape[1]
        return np.array([group.look == MISFITS for group in self.groups]) / classes / 4

    def judge(self, group: Candidate, allowance: float, significance: float) -> Evidence:
        if not allowance:
            return Evidence("none")
        in_class = int(self.context.counts[:, group.label].sum())
        tail = at_least(group.size, in_class, min(MARGIN + FACTOR * group.usual, 0.999))
        p_value = min(1.0, tail / allowance)
        return Evidence("mislabelled" if p_value <= significance else "none", p_value)
