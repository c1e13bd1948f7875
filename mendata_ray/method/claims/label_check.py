"""The recognisers that a round judges labels by, and the sample that taught them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.misfits import ClassCheck, HalfRecogniser
from mendata_ray.method.claims.recognition import DOUBT, Recogniser, fit_robustly
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.copies import Sifted, sift
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples

PER_CLASS = 64  # samples that the recogniser should have of each class, memory allowing


@dataclass(frozen=True)
class LabelCheck:
    recogniser: Recogniser
    by_half: list[HalfRecogniser | None]
    drawn: ndarray  # (2, 2, classes): all samples and misfits; with copies and without

    @classmethod
    def take(cls, population: Population, sizes: ndarray, inputs: CriticInputs) -> Self | None:
        """None if there is no content view, or too few labelled images to learn from."""
        if (content := inputs.layout.content) is None:
            return None
        drawn = content_sample(population, sizes, inputs, focus=[])
        samples, labelled = drawn.originals, drawn.originals.labels != inputs.unlabelled
        if (recogniser := fit_robustly(samples, content, len(sizes), labelled)) is None:
            return None
        own, labels = recogniser.own(drawn.samples), drawn.samples.labels
        believed = labelled & (own[drawn.original] >= DOUBT)
        by_half = [
            HalfRecogniser.fit(samples[believed & at], samples[labelled & ~at], content)
            for at in (samples.halves == 0, samples.halves == 1)
        ]
        counts = [
            [
                np.bincount(labels[among & kept], minlength=len(sizes))
                for kept in (True, drawn.original)
            ]
            for among in (np.ones(len(own), bool), own < recogniser.bars[labels])
        ]
        return cls(recogniser, by_half, np.array(counts))

    def of_class(self, label: int, samples: Samples, half: int) -> ClassCheck | None:
        """For these samples of one class, as this half has learnt the classes."""
        if (taught := self.by_half[half]) is None or not self.recogniser.known[label]:
            return None
        believed = self.recogniser.own(samples) >= DOUBT
        return taught.of_class(label, samples, believed & (samples.halves == half))

    def misfits(self, samples: Samples) -> ndarray:
        return self.recogniser.misfits(samples)

    def originality(self, label: int) -> tuple[float, float]:
        """The share of a class's misfits that are no copies, relative to the class's; and that."""
        everyone, misfits = ((x[1] + 1e-9) / (x[0] + 1e-9) for x in self.drawn[..., label])
        return min(1.0, float(misfits / everyone)), float(everyone)


def content_sample(
    population: Population, sizes: ndarray, inputs: CriticInputs, focus: list[int]
) -> Sifted:
    """As many samples of each class as of any other, and more of the classes in `focus`."""
    limit = inputs.config.critic.sample
    budget = np.clip(PER_CLASS * len(sizes), limit, 4 * limit)
    rates = np.maximum(budget / len(sizes) / sizes.clip(1), limit / max(sizes.sum(), 1))
    if classes := [label for label in focus if label != MARGINAL]:
        rates[classes] = np.maximum(rates[classes], limit / len(classes) / sizes[classes])
    sample = population.sample(np.stack([rates, rates]), f"content {inputs.config.seed}", True)
    return sift(sample, inputs.layout)
