"""Do the labels mean anything? Parts of a download, taken for classes, do not.

Tests that compare classes have no power then, so their silence is no all-clear.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.samples.copies import sift
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import positions_by_class
from mendata_ray.method.views.base import Layout

# A label must outrank a wrong one more often than chance by this share, and by so many standard
# errors. With enough samples, a batch's slightly other exposure would be significant.
MARGIN, ERRORS = 0.05, 3.0
# A few classes and samples tell, so this costs the same on any set.
CLASSES, SAMPLES = 64, 4096


def are_meaningless(
    population: Population, sizes: ndarray, layout: Layout, unlabelled: int | None, seed: int
) -> bool:
    """False too if there are too few labelled samples to try. Any view's features will do."""
    labelled = sizes * (np.arange(len(sizes)) != unlabelled)
    largest = np.sort(
        np.argsort(-labelled, kind="stable")[: min(CLASSES, np.count_nonzero(labelled))]
    )
    if len(largest) < 2:
        return False
    rates = np.zeros(len(sizes))
    rates[largest] = SAMPLES / len(largest) / sizes[largest]
    drawn = population.sample(np.stack([rates, rates]), f"meaning {seed}", True)
    samples = sift(drawn, layout).originals
    samples = replace(samples, labels=largest.searchsorted(samples.labels))
    columns = layout.content or slice(0, samples.features.shape[1])
    recogniser = Recogniser.fit(samples, columns, len(largest), np.ones(len(samples), bool))
    if recogniser is None:
        return False
    judged = samples[recogniser.known[samples.labels]]
    found = recogniser.log_probabilities(judged)
    own = found[np.arange(len(judged)), judged.labels, None]
    wins = (found[:, recogniser.known] < own).sum(1) / (recogniser.known.sum() - 1)
    # Every class counts alike, so that always guessing the largest gains nothing.
    by_class = [wins[at] for _, at in positions_by_class(judged.labels)]
    lead = np.mean([own.mean() for own in by_class]) - 0.5
    error = np.sqrt(wins.var() * sum(1 / len(own) for own in by_class)) / len(by_class)
    return bool(lead < max(MARGIN, ERRORS * error))
