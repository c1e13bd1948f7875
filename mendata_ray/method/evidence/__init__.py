"""Tests turn candidate groups into evidence. A new one is a `Test` in a file, and a line here.

The allowed error is divided evenly among the tests, and by each among the groups, before it looks
at what it tests. So the chance of any false alarm is at most the significance level (weighted
Bonferroni: Genovese, Roeder and Wasserman, 2006). No test can overrule another, so whatever is
found without a reference is found with any reference too.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mendata_ray.method.evidence.base import NOTABLE, Candidate, Context, Test
from mendata_ray.method.evidence.contradicted import ContradictedTest
from mendata_ray.method.evidence.enriched import EnrichedTest
from mendata_ray.method.evidence.reference import ReferenceTest
from mendata_ray.method.evidence.spread import second_sources
from mendata_ray.method.records import MARGINAL, Attack, Verdict
from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.proposals import SHARP

TESTS: tuple[type[Test], ...] = (ReferenceTest, ContradictedTest, EnrichedTest)


class Evidence(NamedTuple):
    verdict: Verdict  # of the first test that it fails
    p_value: float | None
    failed: tuple[Verdict, ...]


def weigh(groups: Sequence[Candidate], context: Context) -> list[Evidence]:
    tests = [kind(context) for kind in TESTS]
    claims = [(test.claims(groups) / len(tests)).tolist() for test in tests]
    found = []
    for group, *parts in zip(groups, *claims, strict=True):
        tails = [(test, test.tail(group), x) for test, x in zip(tests, parts, strict=True)]
        p_values = {test.verdict: min(1.0, tail / part) for test, tail, part in tails if part}
        failed = tuple(name for name, p in p_values.items() if p <= context.significance)
        # For the reference every group is a fresh chance, while the other tests bet on a few.
        bar: dict[Verdict, float] = {ReferenceTest.verdict: NOTABLE / 10}
        is_notable = any(tail <= bar.get(test.verdict, NOTABLE) for test, tail, _ in tails)
        otherwise: Verdict = (
            "suspicious" if is_notable or _is_untestable(group, context) else "none"
        )
        found.append(
            Evidence((*failed, otherwise)[0], min(p_values.values(), default=None), failed)
        )
    harmless = second_sources(groups, [evidence.verdict for evidence in found])
    return [
        e._replace(verdict="spread", failed=()) if i in harmless else e for i, e in enumerate(found)
    ]


def _is_untestable(group: Candidate, context: Context) -> bool:
    """With no labels to read, sharpness is all there is to go by."""
    is_vouched_for = context.comparable and 2 * group.reference > group.expected >= 2
    is_sharp = (
        group.separation >= SHARP
        and group.held_out.members >= SMALLEST_GROUP
        and not group.is_alike
    )
    return group.label == MARGINAL and group.fit is None and is_sharp and not is_vouched_for


def reach(context: Context) -> dict[Attack, int]:
    """For each kind of attack that the tests could find, the number of poisons that it takes."""
    error = context.significance / len(TESTS)
    sizes = (kind(context).reach(error) for kind in TESTS)
    return {attack: size for own in sizes for attack, size in own.items() if size is not None}
