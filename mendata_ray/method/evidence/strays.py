"""A grown group whose members show many classes, and yet share a mark. This needs no reference.

Honest misfits that resemble each other are mostly one confusion, such as the birds that look like
aeroplanes. Scattered wrong labels come from every class, but have nothing else in common. So the
test asks whether half of a marked group could be showing one class, its own or another.
"""

from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate, CountingTest, evenly
from mendata_ray.method.evidence.tails import at_least
from mendata_ray.method.records import GROWN

SEPARATION = 2.5  # of a mark
ONE_CONFUSION = 0.5
NOTABLE = 0.05  # higher than for other tests, since few groups are grown


class StraysTest(CountingTest):
    share, verdict, finds = 0.1, "strays", "mark_and_wrong_labels"

    def claims(self) -> ndarray:
        return evenly([group.look == GROWN for group in self.groups])

    def tail(self, group: Candidate) -> float:
        members, chief = group.portrait.members, group.portrait.chief or 0
        marked = group.separation >= SEPARATION
        return at_least(members - chief, members, 1 - ONE_CONFUSION) if marked else 1.0

    def is_notable(self, group: Candidate, tail: float) -> bool:
        return tail <= NOTABLE

    def smallest(self) -> int | None:
        return None  # for a clear mark, `ContradictedTest` needs fewer
