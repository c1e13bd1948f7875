"""A class with far more misfits than the other classes have. This needs no reference.

Some classes are harder to recognise than others, so the test allows any class a generous share
of misfits, and asks whether chance can explain the rest. Wrong labels that are scattered over the
classes raise that allowance with them.
"""

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate, CountingTest
from mendata_ray.method.evidence.tails import at_least
from mendata_ray.method.records import MISFITS

# An honest class may have this share of misfits, and this many times an ordinary class's on top.
MARGIN, FACTOR = 0.04, 2.0
SEEN = 0.6  # the share of wrong labels that turn up as misfits, on data that is easy to read


class MislabelledTest(CountingTest):
    share, verdict, finds = 0.1, "mislabelled", "wrong_labels"

    def claims(self) -> ndarray:
        """Evenly, over every class: those with too few misfits to be candidates count too."""
        classes = self.context.counts.shape[1]
        return np.array([group.look == MISFITS for group in self.groups]) / classes

    def tail(self, group: Candidate) -> float:
        return _tail(group.portrait.members, group.portrait.among, group.usual)

    def smallest(self) -> int | None:
        if self.context.legibility is None:
            return None
        honest, usual = self.context.typical_class, self.context.legibility.misfits
        return self.fewest(
            lambda size: _tail(round(SEEN * size + usual * honest), honest + size, usual),
            among=self.context.counts.shape[1],
            most=honest,
        )


def _tail(misfits: int, in_class: int, usual: float) -> float:
    return at_least(misfits, in_class, min(MARGIN + FACTOR * usual, 0.999))
