"""Is a group evidence of tampering? The reference decides.

A group is found without knowing which samples are trusted. If nothing was tampered with, the
reference samples are scattered through a class at random, so their number inside the group is
hypergeometric. Each group gets a share of the allowed error, also without looking at the
reference, and so the chance of any false confirmation is at most the significance level
(weighted Bonferroni: Genovese, Roeder and Wasserman, 2006).
"""

import math
from typing import Literal

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.method.groups import Group

Verdict = Literal["confirmed", "blatant", "shared", "none"]
ACTED_ON = ("confirmed", "blatant")

MARGINAL_SHARE = 0.2  # of the allowed error, for the groups that span all classes
# Clean photographs form groups that are far out, or peculiar to one class, but hardly ever both.
BLATANT_SEPARATION = 10.0
BLATANT_ENRICHMENT = 15.0
VOUCHED = 0.1  # a reference inside the group, this unsurprisingly often, speaks for it


def _log_choose(n: int, k: torch.Tensor) -> torch.Tensor:
    return math.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma(n - k + 1)


def at_most(found: int, drawn: int, marked: int, total: int) -> float:
    """P(X ≤ found) for X marked items among `drawn`, taken from `total` without replacement."""
    x = torch.arange(max(0, drawn + marked - total), found + 1, dtype=torch.float64)
    ways = _log_choose(marked, x) + _log_choose(total - marked, drawn - x)
    everything = _log_choose(total, torch.tensor(drawn, dtype=torch.float64))
    return min(1.0, float((ways.logsumexp(0) - everything).exp()))


def at_most_across(found: int, drawn: int, expected: float) -> float:
    """The same for a group that spans classes, in which the reference may have unequal shares.

    X is then a sum of hypergeometrics, whose lower tail a binomial's bounds (Hoeffding, 1956).
    """
    if found > expected - 1:
        return 1.0
    x, chance = torch.arange(found + 1, dtype=torch.float64), min(expected / drawn, 1 - 1e-12)
    terms = _log_choose(drawn, x) + x * math.log(chance) + (drawn - x) * math.log1p(-chance)
    return min(1.0, float(terms.logsumexp(0).exp()))


def error_shares(enrichment: ndarray, marginal: ndarray) -> ndarray:
    """Weights that sum to at most 1. Groups peculiar to their class get most."""
    weights = np.where(marginal, 1.0, enrichment.astype(np.float64) ** 2)
    share = np.where(marginal, MARGINAL_SHARE, 1 - MARGINAL_SHARE) if not marginal.all() else 1
    totals = np.where(marginal, weights[marginal].sum(), weights[~marginal].sum())
    return share * weights / totals


def verdict(
    group: Group, members: ndarray, tail: float, significant: bool, trusted: bool
) -> Verdict:
    """`members` counts its untrusted and reference samples, and the reference samples expected.

    `tail` is the chance of so few, before any correction.
    """
    untrusted, reference, expected = members
    # With enough samples any slight difference is significant; poison is all but absent.
    scarce = 2 * reference * (untrusted + reference - expected) <= untrusted * expected
    if significant and scarce:
        return "confirmed"
    if group.separation >= BLATANT_SEPARATION and group.enrichment >= BLATANT_ENRICHMENT:
        return "shared" if trusted and reference > 0 and tail > VOUCHED else "blatant"
    return "none"


def source_shift(untrusted: ndarray, reference: ndarray) -> float:
    """How far the typical reference sample is from the typical untrusted one, in deviations.

    Medians ignore tampering, which moves a few samples; another camera or codec moves them all.
    The largest shift of any feature is returned, less what chance allows.
    """
    if min(len(untrusted), len(reference)) < 10:
        return 0.0
    low, middle, high = np.percentile(untrusted, [25, 50, 75], axis=0)
    spread = np.maximum((high - low) / 1.349, untrusted.std(0) / 2 + 1e-6)
    chance = 4 * 1.253 * math.sqrt(1 / len(untrusted) + 1 / len(reference))
    shift = np.abs(np.median(reference, 0) - middle) / spread
    return max(0.0, float(shift.max()) - chance)
