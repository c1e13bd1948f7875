"""Classes with more misfits than usual, but perhaps too few to count as evidence.

If a mark changes what an image seems to show, the recogniser learns it as a trait of the target
class, and only a few poisons are left as misfits. Growing those first gives a group that is large
enough to test. Growth is blind to the reference, so the test stays exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.base import Candidate
from mendata_ray.method.growth import Mixture, Seed, grow
from mendata_ray.method.population import Population
from mendata_ray.method.recognition import Recogniser
from mendata_ray.method.records import GROWN, MISFITS
from mendata_ray.method.search import SMALLEST_GROUP
from mendata_ray.method.table import Samples, Table
from mendata_ray.method.views.base import Layout

ENRICHMENT = 2.5  # of a class's misfits, from which they are worth growing
MOST = 3  # classes in one round


@dataclass(frozen=True)
class Hunches:
    misfits: dict[int, Candidate]  # by class
    mixtures: list[Mixture]
    recogniser: Recogniser

    @classmethod
    def follow(
        cls,
        candidates: Sequence[Candidate],
        sample: Samples,
        recogniser: Recogniser,
        layout: Layout,
        labelled: ndarray,
    ) -> Self:
        promising = [c for c in candidates if c.look == MISFITS and c.enrichment >= ENRICHMENT]
        misfits = {c.label: c for c in sorted(promising, key=lambda c: -c.enrichment)[:MOST]}
        unfit = recogniser.misfits(sample)
        seeds = [Seed(0, label, unfit & (sample.labels == label)) for label in misfits]
        return cls(misfits, *grow(sample, seeds, recogniser, layout, labelled))

    def members(self, samples: Samples) -> ndarray:
        inside = np.zeros(len(samples), bool)
        for mixture in self.mixtures:
            own = samples[at := np.flatnonzero(mixture.covers(samples.labels))]
            inside[at] = mixture.log_odds(own, self.recogniser.probabilities(own)) > 0
        return inside

    def candidates(self, population: Population, sides: ndarray) -> Iterator[Candidate]:
        """`sides` (2, classes) counts the untrusted and the reference samples."""
        cells = population.total(_count, self) if self.mixtures else np.zeros_like(sides)
        for label, misfits in self.misfits.items():
            if (size := int(cells[:, label].sum())) >= SMALLEST_GROUP:
                yield replace(
                    misfits,
                    look=GROWN,
                    size=size,
                    reference=int(cells[1, label]),
                    expected=size * sides[1, label] / sides[:, label].sum(),
                    enrichment=misfits.enrichment * size / misfits.size,
                )


def _count(table: Table, hunches: Hunches) -> ndarray:
    """(2, classes): untouched members, by role."""
    cells = np.zeros((2, table.classes), int)
    for at in table.chunks(table.among(fresh=True)):
        members = at[hunches.members(table[at])]
        np.add.at(cells, (table.reference[members].astype(int), table.labels[members]), 1)
    return cells
