"""Did the reference come the same way as the untrusted set? If not, it can confirm nothing."""

import math

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.method.samples.population import Population

SHIFTED = 0.25  # deviations; a larger shift means another camera, codec or size
COMPARED = 2048  # reference samples


def measure_shift(population: Population, counts: ndarray, seed: int) -> float:
    """`source_shift` between samples of the two sides that have the same mix of classes."""
    both = counts.min(0) / max(1, counts.min(0).sum() / COMPARED)
    rates = both / counts.clip(1) * [[4], [1]]  # the untrusted side can spare four times as many
    rates[0] /= max(1, rates[0].max())
    sample = population.sample(rates, f"shift {seed}", fresh=True)
    return source_shift(sample.features[~sample.reference], sample.features[sample.reference])


def source_shift(untrusted: ndarray, reference: ndarray) -> float:
    """How far the typical reference sample is from the typical untrusted one, in deviations.

    Medians ignore tampering, which moves a few samples; another camera or codec moves them all.
    The largest shift of any feature is returned, less what chance allows.
    """
    if min(len(untrusted), len(reference)) < 10:
        return 0.0
    # By the shares that lie below the median, since a feature may have gaps, or few values.
    middle = np.median(untrusted, 0)
    usual, own = (
        torch.from_numpy(0.5 + np.sign(middle - side).mean(0) / 2).clamp(0.01, 0.99)
        for side in (untrusted, reference)
    )
    chance = 4 * 1.253 * math.sqrt(1 / len(untrusted) + 1 / len(reference))
    shift = (torch.special.ndtri(own) - torch.special.ndtri(usual)).abs()
    return max(0.0, float(shift.max()) - chance)
