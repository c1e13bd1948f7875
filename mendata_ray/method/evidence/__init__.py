"""Tests turn candidate groups into evidence. A new one is a `Test` in a file, and a line here.

The allowed error is divided among all tests and groups in advance, so the chance of any false
alarm is at most the significance level (weighted Bonferroni: Genovese, Roeder and Wasserman, 2006).
"""

from collections.abc import Sequence

import numpy as np

from mendata_ray.method.evidence.base import Candidate, Context, Evidence, Test
from mendata_ray.method.evidence.blatant import BlatantTest
from mendata_ray.method.evidence.mislabelled import MislabelledTest
from mendata_ray.method.evidence.reference import ReferenceTest
from mendata_ray.method.evidence.spread import second_sources

# The first that gives a verdict decides.
TESTS: tuple[type[Test], ...] = (ReferenceTest, MislabelledTest, BlatantTest)
ACTED_ON = ("confirmed", "mislabelled", "blatant")


def weigh(groups: Sequence[Candidate], context: Context, significance: float) -> list[Evidence]:
    tests = [kind(context, groups) for kind in TESTS]
    claims = np.array([test.claims() for test in tests])
    allowances = claims / max(1.0, round(claims.sum(), 9))
    found = []
    for group, own in zip(groups, allowances.T, strict=True):
        answers = [t.judge(group, part, significance) for t, part in zip(tests, own, strict=True)]
        decisive = next((answer for answer in answers if answer.verdict != "none"), answers[0])
        p_values = [answer.p_value for answer in answers if answer.p_value is not None]
        found.append(Evidence(decisive.verdict, min(p_values, default=None)))
    harmless = second_sources(groups, [evidence.verdict in ACTED_ON for evidence in found])
    return [e._replace(verdict="spread") if i in harmless else e for i, e in enumerate(found)]
