"""Tail probabilities of counts."""

import math

import torch


def _log_choose(n: int, k: torch.Tensor) -> torch.Tensor:
    return math.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma(n - k + 1)


def at_most(found: int, drawn: int, marked: int, total: int) -> float:
    """P(X ≤ found) for X marked items among `drawn`, taken from `total` without replacement."""
    x = torch.arange(max(0, drawn + marked - total), found + 1, dtype=torch.float64)
    ways = _log_choose(marked, x) + _log_choose(total - marked, drawn - x)
    everything = _log_choose(total, torch.tensor(drawn, dtype=torch.float64))
    return min(1.0, float((ways.logsumexp(0) - everything).exp()))


def at_least(found: int, drawn: int, chance: float) -> float:
    """P(X ≥ found) for a binomial X, or 1 if `found` is not above its mean."""
    return at_most_across(drawn - found, drawn, drawn * (1 - chance))


def at_most_across(found: int, drawn: int, expected: float) -> float:
    """The same for a group that spans classes, in which the reference may have unequal shares.

    X is then a sum of hypergeometrics, whose lower tail a binomial's bounds (Hoeffding, 1956).
    """
    if found > expected - 1:
        return 1.0
    x, chance = torch.arange(found + 1, dtype=torch.float64), min(expected / drawn, 1 - 1e-12)
    terms = _log_choose(drawn, x) + x * math.log(chance) + (drawn - x) * math.log1p(-chance)
    return min(1.0, float(terms.logsumexp(0).exp()))
