"""Evidence that needs no remedy: a look that is spread over the classes, under true labels.

It says nothing about any class, so a model learns no backdoor from it. If it is an attacker's
cover, it weakens their backdoor, and removing it would help them.
"""

from collections.abc import Sequence

from mendata_ray.method.evidence.base import Candidate
from mendata_ray.method.evidence.blatant import ENRICHMENT

TRUE_LABELS = 0.8  # the `fit` of a group whose labels are believed
MOSTLY_TRUE = 0.5
EVEN = 3.0  # the `lean` below which no class has much more than its part


def second_sources(groups: Sequence[Candidate], has_evidence: Sequence[bool]) -> set[int]:
    """The positions of such groups, and of those that are merely one class's part of them."""
    evident = {index: groups[index] for index, has in enumerate(has_evidence) if has}
    spread = {i for i, g in evident.items() if (g.fit or 0) >= TRUE_LABELS and g.lean < EVEN}
    # A search within one class makes that class's part seem more peculiar than it is.
    return spread | {
        index
        for index, group in evident.items()
        if spread.intersection(group.within)
        and (group.fit or 0) >= MOSTLY_TRUE
        and group.lean < ENRICHMENT
    }
