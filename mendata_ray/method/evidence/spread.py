"""A look that needs no remedy: it is spread over the classes, under true labels.

It says nothing about any class, so a model learns no backdoor from it. If it is an attacker's
cover, it weakens their backdoor, and removing it would help them.
"""

from collections.abc import Sequence

from mendata_ray.method.evidence.base import Candidate
from mendata_ray.method.records import MARGINAL, SPECTRUM, Verdict
from mendata_ray.method.search.proposals import FAINT

TRUE_LABELS, WRONG_LABELS = 0.8, 0.5  # a group's `fit`: above the first, and below the second
EVEN = 3.0  # the `lean` below which no class has much more than its part


def second_sources(groups: Sequence[Candidate], verdicts: Sequence[Verdict]) -> set[int]:
    """The positions of such groups, and of those that are merely one class's part of them."""
    noticed = {i: g for i, g in enumerate(groups) if verdicts[i] != "none" or _is_large(g)}
    spread = {i for i, g in noticed.items() if (g.fit or 0) >= TRUE_LABELS and g.lean < EVEN}
    # A search within one class makes that class's part seem more peculiar than it is.
    return spread | {
        index
        for index, group in noticed.items()
        if spread.intersection(group.within)
        and (group.fit or 0) >= WRONG_LABELS
        and group.lean < EVEN**2
    }


def _is_large(group: Candidate) -> bool:
    """A texture of a tenth of the set is worth a mention, even if no test points to it."""
    sharp = (group.label, group.look) == (MARGINAL, SPECTRUM) and group.separation >= FAINT
    return sharp and 10 * group.chosen.members >= group.chosen.among
