"""Is the reference poisoned too? Then to spare it would be worse than having none."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from mendata_ray.method.critics.base import FLAGGED, Critic
from mendata_ray.method.records import MARGINAL, Finding
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Table

SURE = FLAGGED + 0.4  # a score that honest images seldom reach
FEWEST = 3


def mark_tainted(
    acted: Sequence[Finding], before: int, critic: Critic, population: Population, sides: ndarray
) -> tuple[int, ...]:
    """The numbers of those that are at least half as common in the reference as elsewhere."""
    sure, numbers = population.total(_count_sure, critic), []
    for number, finding in enumerate(acted, before + 1):
        classes = slice(None) if finding.label == MARGINAL else [finding.label]
        (untrusted, trusted), sizes = sure[:, classes].sum(1), sides[:, classes].sum(1)
        common = trusted >= FEWEST and 2 * trusted * sizes[0] >= untrusted * sizes[1]
        if common and finding.verdict != "confirmed":
            finding.tainted = True
            numbers.append(number)
    return tuple(numbers)


def _count_sure(table: Table, critic: Critic) -> ndarray:
    return table.tally(table.among(fresh=True) & np.greater_equal(critic.scores(table), SURE))
