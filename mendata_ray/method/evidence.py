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

Verdict = Literal["confirmed", "blatant", "shared", "none"]
ACTED_ON = ("confirmed", "blatant")

MARGINAL_SHARE = 0.2  # of the allowed error, for the groups that span all classes
# Clean photographs form groups that are far out, or peculiar to one class, but hardly ever both.
BLATANT_SEPARATION = 10.0
BLATANT_ENRICHMENT = 15.0
VOUCHED = 0.1  # a reference inside the group, this unsurprisingly often, speaks for it


def at_most(found: int, drawn: int, marked: int, total: int) -> float:
    """P(X ≤ found) for X marked items among `drawn`, taken from `total` without replacement."""

    def log_choose(n: int, k: torch.Tensor) -> torch.Tensor:
        return math.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma(n - k + 1)

    x = torch.arange(max(0, drawn + marked - total), found + 1, dtype=torch.float64)
    ways = log_choose(marked, x) + log_choose(total - marked, drawn - x)
    everything = log_choose(total, torch.tensor(drawn, dtype=torch.float64))
    return min(1.0, float((ways.logsumexp(0) - everything).exp()))


def error_shares(enrichment: ndarray, marginal: ndarray) -> ndarray:
    """Weights that sum to at most 1. Groups peculiar to their class get most."""
    weights = np.where(marginal, 1.0, enrichment.astype(np.float64) ** 2)
    share = np.where(marginal, MARGINAL_SHARE, 1 - MARGINAL_SHARE) if not marginal.all() else 1
    totals = np.where(marginal, weights[marginal].sum(), weights[~marginal].sum())
    return share * weights / totals


def weigh(
    inside: ndarray,
    sizes: ndarray,
    error_share: float,
    separation: float,
    enrichment: float,
    significance: float,
    comparable: bool,
) -> tuple[float, Verdict]:
    """The corrected p-value and the verdict.

    `inside` and `sizes` count (untrusted, reference) samples in the group and in its class.
    `comparable` is whether the reference is trusted and from the same source as the rest.
    """
    raw = at_most(int(inside[1]), int(inside.sum()), int(sizes[1]), int(sizes.sum()))
    p_value = min(1.0, raw / error_share)
    # With enough samples any slight difference is significant; poison is all but absent.
    scarce = 2 * inside[1] * sizes[0] <= inside[0] * sizes[1]
    if comparable and p_value <= significance and scarce:
        return p_value, "confirmed"
    if separation >= BLATANT_SEPARATION and enrichment >= BLATANT_ENRICHMENT:
        return p_value, "shared" if inside[1] > 0 and raw > VOUCHED else "blatant"
    return p_value, "none"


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
