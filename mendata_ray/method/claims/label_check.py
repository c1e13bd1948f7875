"""A sample of every class, and what the recogniser makes of its labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.recognition import DOUBT, Recogniser, fit_robustly
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.evidence.base import Legibility
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.copies import Sifted, sift
from mendata_ray.method.samples.population import Population

PER_CLASS = 64  # samples that the recogniser should have of each class, memory allowing


@dataclass(frozen=True)
class Reading:
    drawn: Sifted
    recogniser: Recogniser

    @classmethod
    def take(cls, population: Population, sizes: ndarray, brief: CriticInputs) -> Self | None:
        """None if there is no content view, or too few labelled images to learn from."""
        if brief.layout.content is None:
            return None
        drawn = content_sample(population, sizes, brief, focus=[])
        labelled = drawn.originals.labels != brief.unlabelled
        recogniser = fit_robustly(drawn.originals, brief.layout.content, len(sizes), labelled)
        return None if recogniser is None else cls(drawn, recogniser)

    @property
    def labels(self) -> ndarray:
        return self.drawn.samples.labels

    @cached_property
    def _own(self) -> ndarray:
        return self.recogniser.own(self.drawn.samples)

    @property
    def misfit(self) -> ndarray:
        return self._own < self.recogniser.bars[self.labels]

    @property
    def doubtful(self) -> ndarray:
        return self._own < DOUBT

    @property
    def legibility(self) -> Legibility:
        samples, known = self.drawn.originals, self.recogniser.known
        samples = samples[:: len(samples) // 1024 + 1]
        doubted = self.recogniser.log_probabilities(samples) < DOUBT
        wrong = known & (samples.labels[:, None] != np.arange(len(known)))
        shares = (self.doubtful.mean(), self.misfit.mean(), doubted[wrong].mean())
        return Legibility(*map(float, shares))


def content_sample(
    population: Population, sizes: ndarray, brief: CriticInputs, focus: list[int]
) -> Sifted:
    """As many samples of each class as of any other, and more of the classes in `focus`."""
    limit = brief.config.critic.sample
    budget = np.clip(PER_CLASS * len(sizes), limit, 4 * limit)
    rates = np.maximum(budget / len(sizes) / sizes.clip(1), limit / max(sizes.sum(), 1))
    if classes := [label for label in focus if label != MARGINAL]:
        rates[classes] = np.maximum(rates[classes], limit / len(classes) / sizes[classes])
    sample = population.sample(np.stack([rates, rates]), f"content {brief.config.seed}", True)
    return sift(sample, brief.layout)
