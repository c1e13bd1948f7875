"""Tail probabilities of counts."""

import math

import torch
from torch import Tensor

TELLING, EXPECTED = 300, 3  # samples, or more if it takes more to expect so many honest misfits


def _log_choose(n: int, k: Tensor) -> Tensor:
    return math.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma(n - k + 1)


def at_most(found: int, drawn: int, marked: int, total: int) -> float:
    """P(X ≤ found) for X marked items among `drawn`, taken from `total` without replacement."""
    x = torch.arange(max(0, drawn + marked - total), found + 1, dtype=torch.float64)
    ways = _log_choose(marked, x) + _log_choose(total - marked, drawn - x)
    everything = _log_choose(total, torch.tensor(drawn, dtype=torch.float64))
    return min(1.0, float((ways.logsumexp(0) - everything).exp()))


def concentrated(here: Tensor, elsewhere: Tensor) -> float:
    """Fisher's exact test: the chance that so many of two masks' true values lie in the first."""
    found, total = int(elsewhere.sum()), len(here) + len(elsewhere)
    return at_most(found, len(elsewhere), found + int(here.sum()), total)


def at_least(found: int, drawn: int, chance: float) -> float:
    """P(X ≥ found) for a binomial X."""
    x, chance = torch.arange(found, drawn + 1, dtype=torch.float64), min(chance, 1 - 1e-12)
    terms = _log_choose(drawn, x) + x * math.log(chance) + (drawn - x) * math.log1p(-chance)
    return min(1.0, float(terms.logsumexp(0).exp()))


def surplus(count: float, among: int, usual: float) -> float:
    """The p-value of so many misfits in one claim, where other claims have the share `usual`.

    Honest claims differ in how hard they are, and more samples do not average that out. So a large
    one counts as if it had only `TELLING`, or every large set's hardest class would be accused.
    """
    counted = min(among, max(TELLING, round(EXPECTED / usual)))
    return at_least(round(count * counted / among), counted, usual)
