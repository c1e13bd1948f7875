"""What a round learns of a whole set of captions or tags, before it searches."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch

from mendata_ray.method.claims.alignment import Alignment, CaptionChecks
from mendata_ray.method.claims.meaning import meaning_of_labels
from mendata_ray.method.claims.tags import TagChecks
from mendata_ray.method.claims.vocabulary import TOPICS, Vocabulary
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.samples.copies import Sifted
from mendata_ray.method.samples.population import LocalPopulation, Population
from mendata_ray.method.samples.table import Samples, Table
from mendata_ray.method.search.claim_survey import Oddness
from mendata_ray.method.search.proposals import BOTH, Search
from mendata_ray.method.search.whitening import Control, class_means


class Setting(NamedTuple):
    """What a round learns of the whole set before it searches."""

    vocabulary: Vocabulary
    alignment: Alignment | None
    search: Search
    telling: dict[str, float]

    @classmethod
    def take(
        cls,
        population: Population,
        drawn: Sifted,
        total: int,
        inputs: CriticInputs,
        has_reference: bool,
    ) -> Self:
        layout, seed, samples = inputs.layout, inputs.config.seed, drawn.originals
        alignment = Alignment.fit(drawn.samples, layout)
        alignment = alignment if alignment and alignment.has_power else None
        is_odd = Oddness.of(_control(samples[::2], inputs), samples[1::2])
        vocabulary = Vocabulary.take(population, total, seed, alignment, is_odd)
        by_topic = vocabulary.with_topics(samples)
        sizes = np.bincount(by_topic.labels, minlength=TOPICS + 1)
        topics = LocalPopulation(Table.of(by_topic, TOPICS + 1))
        telling = meaning_of_labels(topics, sizes, replace(inputs, unlabelled=0)).telling
        checks: CaptionChecks | TagChecks | None = CaptionChecks(alignment) if alignment else None
        if inputs.claims == "tags" and layout.content is not None:
            checks = TagChecks.of(samples, layout.content)
        halves = (0, 1, BOTH) if has_reference else (0, 1)
        search = Search(_control(by_topic, inputs), checks, None, halves)
        return cls(vocabulary, alignment, search, telling)


def _control(samples: Samples, inputs: CriticInputs) -> Control:
    features, labels = torch.from_numpy(samples.features), torch.from_numpy(samples.labels).long()
    means = class_means(features, labels, int(labels.max()) + 1)[0]
    return Control.of(samples, means.numpy(), inputs.layout)
