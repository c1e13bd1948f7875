"""The exact global top k, found from histograms so that no one ever holds all the scores.

Each candidate has a unique 64-bit key: its score, then its row. The k-th largest key is found one
digit at a time, and everything at or above it is selected.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy import ndarray

DIGIT = 16  # bits
Histogram = tuple[ndarray, ndarray]  # digits that occur, and how often
NOTHING = 2**64 - 1  # a cutoff that no key reaches


def keys(scores: ndarray, rows: ndarray) -> ndarray:
    """Ordered as the scores are; of equal scores, the earlier row ranks higher."""
    bits = (scores.astype(np.float32) + np.float32(0)).view(np.uint32)
    ordered = np.where(bits >> 31, ~bits, bits | np.uint32(2**31)).astype(np.uint64)
    return ordered << np.uint64(32) | (np.uint64(2**32 - 1) - rows.astype(np.uint64))


def histogram(keys: ndarray, prefix: int, shift: int) -> Histogram:
    """The digit at bit `shift`, over the keys whose higher bits equal those of `prefix`."""
    within = keys[(keys >= prefix) & (keys <= prefix + (1 << (shift + DIGIT)) - 1)]
    digits, counts = np.unique((within - np.uint64(prefix)) >> np.uint64(shift), return_counts=True)
    return digits.astype(np.int64), counts


def cutoff(histograms: Callable[[int, int], Iterable[Histogram]], k: int) -> int:
    """The value that exactly k keys reach; `histograms(prefix, shift)` asks every holder."""
    if k == 0:
        return NOTHING
    prefix = 0
    for shift in range(64 - DIGIT, -1, -DIGIT):
        total = np.zeros(1 << DIGIT, np.int64)
        for digits, counts in histograms(prefix, shift):
            total[digits] += counts
        at_least = total[::-1].cumsum()[::-1]
        if at_least[0] <= k:
            break
        digit = int(np.flatnonzero(at_least >= k)[-1])
        prefix += digit << shift
        if at_least[digit] == k:
            break
        k -= int(at_least[digit] - total[digit])
    return prefix
