"""A group that shares a look, and whose content contradicts its labels. This needs no reference.

The search picks members by their look alone. An honest look can make images hard to recognise, so
the test allows any group a generous share of doubtful labels, and asks whether chance can explain
the rest. Members that show many different classes are allowed fewer.
"""

from numpy import ndarray

from mendata_ray.method.evidence.base import NOTABLE, Candidate, CountingTest, evenly
from mendata_ray.method.evidence.tails import at_least
from mendata_ray.method.records import MARGINAL

HARD = 0.75  # the share of doubtful labels that an honest group may have
MARGIN, FACTOR = 0.15, 2.0  # a mixed one: this share, and this many times the set's on top
MIXED = 1.5  # the `mixing` of a group that shows many classes
# Scattered wrong labels form groups too, such as the cars among the cats, but neither sharp ones
# nor ones that other classes lack.
SEPARATION, ENRICHMENT = 7.0, 15.0


class ContradictedTest(CountingTest):
    share, verdict, finds = 0.1, "contradicted", "mark_and_wrong_labels"

    def claims(self) -> ndarray:
        return evenly([g.has_look and g.portrait.doubtful is not None for g in self.groups])

    def tail(self, group: Candidate) -> float:
        mixed = group.label != MARGINAL and (group.portrait.mixing or 0) >= MIXED
        return _tail(group, max(_lenient(group.usual), 0 if mixed else HARD))

    def is_notable(self, group: Candidate, tail: float) -> bool:
        return _tail(group, _lenient(group.usual)) <= NOTABLE**2 or tail <= NOTABLE

    def smallest(self) -> int | None:
        if (read := self.context.legibility) is None:
            return None
        return self.fewest(
            lambda size: at_least(int(read.caught * size), size, _lenient(read.doubtful)),
            among=int((self.claims() > 0).sum()),
            most=self.context.typical_class,
        )


def _lenient(usual: float) -> float:
    return min(MARGIN + FACTOR * usual, 0.999)


def _tail(group: Candidate, allowed: float) -> float:
    if group.is_alike or (group.separation < SEPARATION and group.enrichment < ENRICHMENT):
        return 1.0
    return at_least(group.portrait.doubtful or 0, group.portrait.members, allowed)
