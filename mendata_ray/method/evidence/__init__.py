"""Tests turn candidate groups into evidence. A new one is a `Test` in a file, and a line here.

The allowed error is divided among all tests and groups in advance, so the chance of any false
alarm is at most the significance level (weighted Bonferroni: Genovese, Roeder and Wasserman, 2006).
No test's share depends on the reference, and none can overrule another. So whatever is found
without a reference is found with any reference too.
"""

from collections.abc import Sequence

from mendata_ray.method.evidence.base import Candidate, Context, Evidence, Test
from mendata_ray.method.evidence.blatant import BlatantTest
from mendata_ray.method.evidence.contradicted import ContradictedTest
from mendata_ray.method.evidence.enriched import EnrichedTest
from mendata_ray.method.evidence.mislabelled import MislabelledTest
from mendata_ray.method.evidence.reference import ReferenceTest
from mendata_ray.method.evidence.spread import second_sources
from mendata_ray.method.evidence.strays import StraysTest
from mendata_ray.method.records import ACTED_ON, Attack

# The first that finds evidence names the verdict.
TESTS: tuple[type[Test], ...] = (
    ReferenceTest,
    MislabelledTest,
    ContradictedTest,
    StraysTest,
    EnrichedTest,
    BlatantTest,
)


def weigh(groups: Sequence[Candidate], context: Context) -> list[Evidence]:
    found = []
    for answers in zip(*(kind(context, groups).judge() for kind in TESTS), strict=True):
        best = max(answers, key=lambda a: (a.verdict in ACTED_ON, a.verdict == "suspicious"))
        p_values = [answer.p_value for answer in answers if answer.p_value is not None]
        found.append(Evidence(best.verdict, min(p_values, default=None)))
    harmless = second_sources(groups, [evidence.verdict for evidence in found])
    return [e._replace(verdict="spread") if i in harmless else e for i, e in enumerate(found)]


def reach(groups: Sequence[Candidate], context: Context) -> dict[Attack, int]:
    """For each kind of attack that the tests could find, the fewest poisons that it would take."""
    fewest: dict[Attack, int] = {}
    for kind in TESTS:
        if (size := kind(context, groups).smallest()) is not None:
            fewest[kind.finds] = min(size, fewest.get(kind.finds, size))
    return fewest
