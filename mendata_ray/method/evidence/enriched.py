"""A look that varied pictures of one class share, and other classes lack. This needs no reference.

It is all that a trigger under true labels leaves. Honest classes have looks of their own too, so
the test allows any look to be many times as common in its class as elsewhere, and asks whether
chance can explain the rest.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate, CountingTest, evenly
from mendata_ray.method.evidence.tails import at_least
from mendata_ray.method.records import MARGINAL, SPECTRUM
from mendata_ray.method.search.proposals import CONTROL

# The enrichment that an honest look may have among ten classes. Classes differ far more in what
# they show, which a network sees, than in the fine texture that the spectrum measures.
IN_TEXTURE, IN_CONTENT = 20.0, 50.0
OVER_USUAL = 4.0  # or this many times that of the median class's most peculiar look
SEPARATION = 6.0  # in content, a look that is less sharp is just one end of its class
SHARP = 10.0  # the separation that a group found across the classes needs
HONEST_REST = 0.03  # of a class; with less, the look may simply be the class's own


class EnrichedTest(CountingTest):
    share, verdict, finds = 0.1, "enriched", "clear_mark"

    def claims(self) -> ndarray:
        return evenly([group.has_look and group.label != MARGINAL for group in self.groups])

    def tail(self, group: Candidate) -> float:
        if not could_be_a_mark(group) or (group.look != SPECTRUM and group.separation < SEPARATION):
            return 1.0
        seen = group.portrait
        return _tail(
            seen.members, seen.among, seen.lookalikes, seen.control, self._allowed(group.look)
        )

    def smallest(self) -> int | None:
        among, looks = self.context.typical_class, {g.look for g in self.groups if g.has_look}
        control = min(CONTROL, int(self.context.counts.sum()) - among)
        allowed = min(map(self._allowed, looks or {SPECTRUM}))
        return self.fewest(
            lambda size: _tail(size, among, 1, control, allowed),
            among=int((self.claims() > 0).sum()),
            most=among,
        )

    def _allowed(self, look: str) -> float:
        # With more classes, an honest look has more that lack it.
        breadth = max(1.0, self.context.classes / 10) ** 0.5
        natural = breadth * (IN_TEXTURE if look == SPECTRUM else IN_CONTENT)
        return max(natural, OVER_USUAL * self._usual[look])

    @cached_property
    def _usual(self) -> dict[str, float]:
        return usual_enrichment(self.groups)


def usual_enrichment(groups: Sequence[Candidate]) -> dict[str, float]:
    """By look: that of the most peculiar group in an ordinary class. High in frames of videos."""
    highest: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for group in groups:
        if group.has_look and group.label != MARGINAL and not group.borrowed:
            own = highest[group.look]
            own[group.label] = max(own[group.label], group.enrichment)
    # The lower median, and of at least three, so that poisoned classes cannot set it alone.
    usual = {
        look: float(np.quantile([*own.values(), 1, 1][: max(3, len(own))], 0.5, method="lower"))
        for look, own in highest.items()
    }
    return defaultdict(float, usual)


def is_whole_class(group: Candidate) -> bool:
    return group.portrait.plain < max(2, HONEST_REST * group.portrait.among)


def could_be_a_mark(group: Candidate) -> bool:
    """Poisons are unrelated pictures, and have honest classmates."""
    seen = group.portrait
    if group.is_alike or is_whole_class(group):
        return False
    # What sets a class apart from all others is mostly its subject or its backdrop.
    if group.borrowed and group.look != SPECTRUM:
        is_subject = 2 * seen.members > seen.among or group.enrichment < 10 * IN_CONTENT
        return group.separation >= SHARP and not is_subject
    return group.separation >= SHARP or not group.borrowed


def _tail(members: int, among: int, lookalikes: int, control: int, allowed: float) -> float:
    """Of all that have the look, so many would fall in the class."""
    return at_least(members, members + lookalikes, allowed * among / (allowed * among + control))
