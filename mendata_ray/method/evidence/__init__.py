"""Tests turn candidate groups into evidence. A new one is a `Test` in a file, and a line here.

The allowed error is divided among all tests and groups in advance, so the chance of any false
alarm is at most the significance level (weighted Bonferroni: Genovese, Roeder and Wasserman, 2006).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mendata_ray.method.evidence.base import Candidate, Context, Evidence, Test
from mendata_ray.method.evidence.blatant import BlatantTest
from mendata_ray.method.evidence.reference import ReferenceTest

TESTS: tuple[type[Test], ...] = (ReferenceTest, BlatantTest)  # the first with a verdict decides
ACTED_ON = ("confirmed", "blatant")


def weigh(groups: Sequence[Candidate], context: Context, significance: float) -> Iterator[Evidence]:
    tests = [kind(context) for kind in TESTS]
    claims = np.array([test.claims(groups) for test in tests])
    allowances = claims / max(1.0, round(claims.sum(), 9))
    for group, own in zip(groups, allowances.T, strict=True):
        answers = [t.judge(group, part, significance) for t, part in zip(tests, own, strict=True)]
        decisive = next((answer for answer in answers if answer.verdict != "none"), answers[0])
        p_values = [answer.p_value for answer in answers if answer.p_value is not None]
        yield Evidence(decisive.verdict, min(p_values, default=None))
