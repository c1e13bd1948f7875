"""Do the labels mean anything? Parts of a download, taken for classes, do not.

Tests that compare classes have no power then, so their silence is no all-clear.
"""

import numpy as np
from numpy import ndarray

from mendata_ray.method.recognition import Recogniser
from mendata_ray.method.table import Samples, positions_by_class

# A label must outrank a wrong one more often than chance by this share, and by so many standard
# errors. With enough samples, a batch's slightly other exposure would be significant.
MARGIN, ERRORS = 0.05, 3.0
JUDGED = 4096  # samples


def are_meaningless(samples: Samples, columns: slice, classes: int, labelled: ndarray) -> bool:
    """False too if there are too few labelled samples to try."""
    if (recogniser := Recogniser.fit(samples, columns, classes, labelled)) is None:
        return False
    judged = samples[labelled & recogniser.known[samples.labels]]
    judged = judged[:: len(judged) // JUDGED + 1]
    found = recogniser.log_probabilities(judged)
    own = found[np.arange(len(judged)), judged.labels, None]
    wins = (found[:, recogniser.known] < own).sum(1) / (recogniser.known.sum() - 1)
    # Every class counts alike, so that always guessing the largest gains nothing.
    by_class = [wins[at] for _, at in positions_by_class(judged.labels)]
    lead = np.mean([own.mean() for own in by_class]) - 0.5
    error = np.sqrt(wins.var() * sum(1 / len(own) for own in by_class)) / len(by_class)
    return bool(lead < max(MARGIN, ERRORS * error))
