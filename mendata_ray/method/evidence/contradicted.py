"""A group whose images do not bear out their label. This needs no reference.

An honest look can make images hard to recognise, and some classes are harder than others. So a
group is allowed a generous share of misfits, and the test asks whether chance explains the rest.
Wrong labels that are scattered over the classes raise that allowance with them.

A whole class is a group too. No sample chose it, so all of it is counted.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.variety import ALIKE
from mendata_ray.method.evidence.base import Candidate, HeldOutTest, fewest
from mendata_ray.method.evidence.tails import at_least
from mendata_ray.method.records import MARGINAL, MISFITS, SPECTRUM, Attack
from mendata_ray.method.search.proposals import SHARP, SMALLEST_CLASS, Count

# Shares that are allowed on top of twice an ordinary class's share of misfits. They were set well
# above what the clean sets of docs/results.md had.
IN_CLASS, IN_GROUP, STRAYS = 0.06, 0.2, 0.5
SEEN = 0.6  # the share of wrong labels that turn up as misfits, in attacks on CIFAR-10


class ContradictedTest(HeldOutTest):
    verdict = "contradicted"

    def claims(self, groups: Sequence[Candidate]) -> ndarray:
        """A fifth for the classes, evenly. Those with too few misfits to be candidates count."""
        whole = [self.context.part_of(g.label) if g.look == MISFITS else 0 for g in groups]
        return 0.8 * super().claims(groups) + 0.2 * np.array(whole)

    def tail_of(self, group: Candidate, count: Count) -> float:
        # A strong mark makes any pictures more alike, so only very alike ones are one witness here.
        if count.misfits is None or (group.variety and group.variety.overall < ALIKE / 2):
            return 1.0
        if group.allowed_misfits is not None:
            return at_least(count.misfits, count.members, min(group.allowed_misfits, 0.999))
        if group.look == MISFITS:
            return self._tail(count.misfits, count.members, IN_CLASS)
        if self.context.claims == "tags" and self._may_be_subtype(group):
            return 1.0
        # The cars among the cats look alike too, but their look is more common elsewhere.
        if group.label != MARGINAL and group.chosen.enrichment < 2:
            return 1.0

        # Among few classes, even wrong labels leave few others to stray to.
        others = max(self.context.classes - 1, 2)
        scattered = min(STRAYS, 0.6 * (others - 1) / others)

        def tails(own: Count) -> list[float]:
            strays = (own.strays or 0) * _could_scatter(group)
            both = ((own.misfits or 0, IN_GROUP), (strays, scattered))
            return [self._tail(found, own.members, margin) for found, margin in both]

        # A mark that swamps what its bearers show leaves few misfits, but scatters them.
        return tails(count)[int(np.argmin(tails(group.chosen)))]

    def _may_be_subtype(self, group: Candidate) -> bool:
        """A tag is learnt again without the group, so its penguins would not pass for birds.

        A network can see them as sharply as any mark. But they are one thing, and share no pixels.
        """
        is_plain = self.context.shares_pixels(group) or group.by_look.get(SPECTRUM, 0) >= SHARP
        return not (is_plain or (group.chosen.strays and self.context.has_clear_mark(group)))

    def _tail(self, misfits: float, members: int, margin: float) -> float:
        allowed = min(margin + 2 * (self.context.usual_misfits or 0), 0.999)
        return at_least(round(misfits), members, allowed)

    def reach(self, error: float) -> dict[Attack, int | None]:
        honest, usual = self.context.typical_class, self.context.usual_misfits
        if usual is None:
            return {}

        def marked(size: int) -> bool:
            return self._tail(SEEN * size / 2, size // 2, IN_GROUP) <= error / self.context.classes

        def unmarked(size: int) -> bool:
            tail = self._tail(SEEN * size + usual * honest, honest + size, IN_CLASS)
            return tail <= 0.2 * error / self.context.classes

        return {
            "mark_and_wrong_labels": fewest(marked, honest),
            "wrong_labels": None if self.context.claims == "tags" else fewest(unmarked, honest),
        }


def _could_scatter(group: Candidate) -> bool:
    """Hard images are strays too, but every class has those. So is all that few teachers omit."""
    has_teachers = group.chosen.among - group.chosen.members >= 2 * SMALLEST_CLASS
    return group.is_varied and group.chosen.enrichment >= 20 and has_teachers
