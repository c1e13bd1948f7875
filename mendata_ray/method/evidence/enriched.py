"""A mark that is concentrated in one class. This needs no reference.

It is all that a trigger under true labels leaves. Honest classes have looks of their own too, and
the more so where ordinary images' looks already tell their classes. So a look is allowed to be
some times as telling as theirs, and the test asks whether chance explains the rest.
"""

import numpy as np

from mendata_ray.method.evidence.base import Candidate, HeldOutTest, fewest
from mendata_ray.method.evidence.tails import at_least
from mendata_ray.method.records import MARGINAL, SPECTRUM, Attack
from mendata_ray.method.search.proposals import FAINT, SHARP, SMALLEST_CLASS, Count

# Times as telling as an ordinary image's look. The most peculiar groups in the clean sets of
# docs/results.md were about as telling as that look.
HONEST = 2.0
# Of a set. An attacker supplies less, so a commoner look is what its word means, such as a colour.
SUPPLIED = 0.1


class EnrichedTest(HeldOutTest):
    verdict = "enriched"

    def excuses(self, group: Candidate) -> bool:
        """Its captions say why it looks so. An attacker's can too, so it may still be shown."""
        is_named = group.named > 0.5 and not self.context.shares_pixels(group)
        return is_named or super().excuses(group)

    def tail_of(self, group: Candidate, count: Count) -> float:
        telling = self.context.telling
        if group.label == MARGINAL or not group.by_look or group.is_alike:
            return 1.0
        if group.is_most_of_class and group.separation < SHARP:
            return 1.0
        plain = (SPECTRUM, *self.context.white)
        is_plain = group.look in plain
        if self.context.claims != "classes":
            # What most of a word's pairs share is its subject, or the watermark that it names.
            # No subject is very sharp without a network, even if the network sees it better still.
            is_plain |= any(group.by_look.get(look, 0) >= 2 * SHARP for look in plain)
            is_meant = group.is_most_of_class and (group.may_be_named or not is_plain)
            is_meant |= group.size > SUPPLIED * sum(self.context.sides)
            if is_meant or not self.context.has_clear_mark(group):
                return 1.0
        # What sets most of a class apart is its subject, unless they show many subjects. Or unless
        # it is no network's doing, and some classmates lack it; but then the most is allowed.
        elif group.is_most_of_class and not group.is_mixed:
            has_rest = group.chosen.among - group.chosen.members >= SMALLEST_CLASS // 2
            is_tested = has_rest and (is_plain or group.variety is None)
            return self._tail(count, HONEST * max(telling.values())) if is_tested else 1.0
        # Each look that shows it clearly is enough by itself. Otherwise they count by their parts,
        # except that pixels which are only faintly shared are a pose, and so a kind of content.
        parts = {look: own**2 + 1e-9 for look, own in group.by_look.items()}
        if not self.context.shares_pixels(group):
            telling = telling | dict.fromkeys(self.context.white, max(telling.values()))
        usual = np.exp(np.average(np.log([telling[x] for x in parts]), weights=[*parts.values()]))
        clear = (telling[look] for look, own in group.by_look.items() if own >= FAINT)
        # Honest groups seldom lie beyond twice SHARP. There, ordinary looks count ever less.
        nearness = min(1.0, 2 * SHARP / max(group.separation, 1))
        return self._tail(count, HONEST * min([float(usual), *clear]) ** nearness)

    def _tail(self, count: Count, allowed: float) -> float:
        """Binomial tail: the chance that so many of the images with this look are in the class,
        if the look is `allowed` times as common there as elsewhere."""
        odds = allowed * count.among
        chance = odds / max(odds + count.control, 1)
        return at_least(count.members, count.members + count.lookalikes, chance)

    def reach(self, error: float) -> dict[Attack, int | None]:
        among, telling = self.context.typical_class, self.context.telling
        if not telling:
            return {}
        control = sum(self.context.sides) - among

        def size_for(usual: float) -> int | None:
            def is_found(size: int) -> bool:
                return self._tail(Count(size // 2, among, 1, control), HONEST * usual) <= error / 8

            return fewest(is_found, among // 2)

        # Where every look tells the classes apart, a clear mark is one of four times SHARP.
        return {"clear_mark": size_for(least := min(telling.values())) or size_for(least**0.5)}
