"""Groups that may be the visible part of something larger, grown before they are tested.

A few poisons hide among a class's honest misfits. And if a mark changes what an image seems to
show, or its bearers outnumber their class, the recogniser learns it and leaves few misfits at all.
Growth untangles both: it gathers the members, and reads them with a recogniser that they have not
taught. It is blind to the reference, so that test stays exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.label_check import Reading, content_sample
from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.evidence.base import Candidate
from mendata_ray.method.evidence.contradicted import MIXED
from mendata_ray.method.evidence.enriched import OVER_USUAL, usual_enrichment
from mendata_ray.method.portrait import Portrait
from mendata_ray.method.records import GROWN, MARGINAL, SPECTRUM
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table
from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.growth import Mixture, Seed, grow
from mendata_ray.method.search.linear_groups import LinearGroups

MOST = 3  # classes in one round, for their misfits and as many for a look
ENRICHMENT, MANY = 10.0, 20  # of a look that is worth growing
PASSES = 4  # of growth: enough to tell, and clean sets pay for them too


@dataclass(frozen=True)
class Hunches:
    sample: Samples
    mixtures: list[Mixture]
    recogniser: Recogniser
    mixing: dict[int, float | None]  # by class, of the look that it was grown from

    @classmethod
    def follow(
        cls,
        population: Population,
        sizes: ndarray,
        candidates: Sequence[Candidate],
        groups: LinearGroups,
        reading: Reading,
        brief: CriticInputs,
    ) -> Self | None:
        """The first of the `candidates` are the `groups`."""
        looks = _odd_looks(candidates)
        if not (labels := sorted({*looks, *_strewn_with_misfits(reading)})):
            return None
        sample = content_sample(population, sizes, brief, focus=labels).originals
        misfit, labelled = reading.recogniser.misfits(sample), sample.labels != brief.unlabelled
        seeds = [
            Seed(
                0,
                c,
                (sample.labels == c) & (groups.holds(looks[c], sample) if c in looks else misfit),
            )
            for c in labels
        ]
        grown = grow(sample, seeds, reading.recogniser, brief.layout, labelled, PASSES)
        return cls(sample, *grown, {c: candidates[i].portrait.mixing for c, i in looks.items()})

    def members(self, samples: Samples) -> ndarray:
        inside = np.zeros(len(samples), bool)
        for mixture in self.mixtures:
            own = samples[at := np.flatnonzero(mixture.covers(samples.labels))]
            inside[at] = mixture.log_odds(own, self.recogniser.probabilities(own)) > 0
        return inside

    def candidates(self, population: Population, sides: ndarray) -> Iterator[Candidate]:
        """`sides` (2, classes) counts the untrusted and the reference samples."""
        # The sample stays here: the workers need only what decides membership.
        cells = population.total(_count, replace(self, sample=self.sample[np.arange(0)]))
        seen = self.sample[self.members(self.sample)]
        for mixture in self.mixtures:
            label, (honest, member) = mixture.label, mixture.marks
            members, size = seen[seen.labels == label], int(cells[:, label].sum())
            if len(members) >= SMALLEST_GROUP and self.recogniser.known[label]:
                among = int((self.sample.labels == label).sum())
                share = size / sides[:, label].sum()
                yield Candidate(
                    label,
                    GROWN,
                    size,
                    int(cells[1, label]),
                    expected=share * sides[1, label],
                    separation=float((member[0] - honest[0]) / honest[1]),
                    enrichment=float(share / 0.01),  # against an ordinary class's misfits
                    portrait=Portrait(
                        len(members),
                        among,
                        distinct=min(1.0, len(members) / among / share),
                        mixing=self.mixing.get(label),
                        chief=_chief(members, self.recogniser),
                    ),
                )


def _chief(members: Samples, recogniser: Recogniser) -> int:
    """How many of these images show the class that most of them do."""
    return int(np.bincount(recogniser.log_probabilities(members).argmax(1)).max())


def _odd_looks(candidates: Sequence[Candidate]) -> dict[int, int]:
    """By class, the position of a group whose look its subject does not seem to explain."""
    usual = usual_enrichment(candidates)

    def is_odd(group: Candidate) -> bool:
        if not group.has_look or group.label == MARGINAL or group.is_alike:
            return False
        peculiar = group.enrichment >= max(ENRICHMENT, OVER_USUAL * usual[group.look])
        textured = group.look == SPECTRUM and not group.borrowed
        mixed = (group.portrait.mixing or 0) >= MIXED
        return peculiar and group.portrait.members >= MANY and (textured or mixed)

    odd = sorted(
        filter(lambda i: is_odd(candidates[i]), range(len(candidates))),
        key=lambda i: -candidates[i].enrichment,
    )
    best: dict[int, int] = {}
    for index in odd:
        if len(best) < MOST:
            best.setdefault(candidates[index].label, index)
    return best


def _strewn_with_misfits(reading: Reading) -> list[int]:
    """The classes with most misfits beyond those of the one class that they are confused with."""
    misfits = reading.drawn.samples[reading.misfit & reading.drawn.original]
    sizes, shares = np.bincount(reading.labels), {}
    for label in np.unique(misfits.labels).tolist():
        own = misfits[misfits.labels == label]
        if (strays := len(own) - _chief(own, reading.recogniser)) >= SMALLEST_GROUP:
            shares[label] = strays / sizes[label]
    return sorted(shares, key=lambda label: -shares[label])[:MOST]


def _count(table: Table, hunches: Hunches) -> ndarray:
    """(2, classes): untouched members, by role."""
    inside = np.zeros(len(table), bool)
    grown = np.isin(table.labels, [mixture.label for mixture in hunches.mixtures])
    for at in table.chunks(table.among(fresh=True) & grown):
        inside[at] = hunches.members(table[at])
    return table.tally(inside)
