"""Is a real group tampering? One small model says so, from the numbers of measures.py.

A *route* is one way to be convicted. It asks a level of a few numbers, and a group loses points for
each unit by which it falls short of one. The score is that of its best route. So more of any
evidence never lowers it, and no one number convicts, however large.
decision.yaml has the fitted levels, and the command that makes them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import yaml

FITTED = Path(__file__).with_name("decision.yaml")
FULL_MARKS = 3.0  # the score of a group that reaches every level of a route
# The score is read as a p-value, which is 0.01 at a score of 0 and nothing at full marks.
AT_ZERO, STEEPNESS = 0.01, 8
USUAL_CLAIMS, HOPELESS = 10, 100  # beyond which the score falls; the loss if no route is open


@dataclass(frozen=True)
class Decision:
    routes: Mapping[str, Mapping[str, Mapping[str, float]]]  # by number: its `level` and `cost`

    def score(self, numbers: Mapping[str, float], claims: int) -> float:
        """A route is closed if one of its numbers is missing. Every claim is one more chance."""
        losses = (
            sum(x["cost"] * max(x["level"] - numbers[name], 0) for name, x in route.items())
            for route in self.routes.values()
            if route.keys() <= numbers.keys()
        )
        return FULL_MARKS - min([*losses, HOPELESS]) - handicap(claims)

    @staticmethod
    def p_value(score: float) -> float:
        return min(1.0, AT_ZERO * (1 - score / FULL_MARKS) ** STEEPNESS)


def handicap(claims: int) -> float:
    return math.log(max(claims / USUAL_CLAIMS, 1)) / 4


@cache
def fitted(has_judges: bool) -> Decision:
    """Without judges no label can be called true, so a sharp mark in one class has to do."""
    return Decision(yaml.safe_load(FITTED.read_text())["judged" if has_judges else "unjudged"])
