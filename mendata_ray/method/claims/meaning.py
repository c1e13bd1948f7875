"""How much do the images say of their labels, in each look and in all?

Parts of a download, taken for classes, mean nothing. Tests that compare classes have no power
then, so their silence is no all-clear.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.samples.copies import sift
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, positions_by_class

CLASSES, SAMPLES = 64, 4096  # a few of each tell, so this costs the same on any set


class Meaning(NamedTuple):
    # By look: how many times as often an ordinary image points to its class as to some other one.
    # It is large where the classes differ in it, as steel's faults do in texture.
    telling: dict[str, float]
    is_none: bool  # False too if there are too few labelled samples to try


def meaning_of_labels(population: Population, sizes: ndarray, inputs: CriticInputs) -> Meaning:
    layout, labelled = inputs.layout, sizes * (np.arange(len(sizes)) != inputs.unlabelled)
    classes = np.count_nonzero(labelled)
    largest = np.sort(np.argsort(-labelled, kind="stable")[: min(CLASSES, classes)])
    rates = np.zeros(len(sizes))
    rates[largest] = SAMPLES / max(len(largest), 1) / sizes[largest]
    drawn = population.sample(np.stack([rates, rates]), f"meaning {inputs.config.seed}", True)
    samples = sift(drawn, layout).originals
    samples = replace(samples, labels=largest.searchsorted(samples.labels))
    # Among more classes, an honest look has more that lack it.
    breadth = max(1.0, classes / CLASSES) ** 0.5
    wins = {name: _wins(samples, at, len(largest)) for name, at in layout.looks.items()}
    telling = {name: breadth * _telling(own, len(largest)) for name, own in wins.items()}
    best = (
        _wins(samples, layout.content, len(largest))
        if layout.content
        else next(iter(wins.values()))
    )
    return Meaning(telling, is_none=bool(best) and _is_chance(best))


def _wins(samples: Samples, columns: slice, classes: int) -> list[ndarray]:
    """For each class, the share of the other labels that each image's own outranks."""
    columns = slice(*columns.indices(samples.features.shape[1])[:2])
    if (
        recogniser := Recogniser.fit(samples, columns, classes, np.ones(len(samples), bool))
    ) is None:
        return []
    judged = samples[recogniser.known[samples.labels]]
    found = recogniser.log_probabilities(judged)
    own = found[np.arange(len(judged)), judged.labels, None]
    wins = (found[:, recogniser.known] < own).sum(1) / (recogniser.known.sum() - 1)
    return [wins[at] for _, at in positions_by_class(judged.labels)]


def _telling(wins: list[ndarray], classes: int) -> float:
    if not wins:
        return float(max(classes - 1, 1))  # as if half of the images showed their class
    right = sum(int((own == 1).sum()) for own in wins)
    return max(1.0, (right + 1) / (sum(map(len, wins)) - right + 1) * (len(wins) - 1))


def _is_chance(wins: list[ndarray]) -> bool:
    """Every class counts alike, so that always guessing the largest gains nothing."""
    lead = np.mean([own.mean() for own in wins]) - 0.5
    error = np.sqrt(np.concatenate(wins).var() * sum(1 / len(own) for own in wins)) / len(wins)
    # With enough samples, a batch's slightly other exposure would be significant.
    return bool(lead < max(0.05, 3 * error))
