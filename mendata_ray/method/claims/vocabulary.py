"""The claims that are common enough to carry an attack, and how each stands.

Whatever the set's size, a claim that one sample in ten thousand makes turns up often in a sample of
a fixed size. So the vocabulary comes from one, and only its claims are counted over the whole set.
Shapes: V claims.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.alignment import Alignment
from mendata_ray.method.claims.words import NOTHING, PHRASE
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table, uniform
from mendata_ray.method.search.groups import SMALLEST_GROUP

LARGEST = 2**15  # claims
DRAWN = 2**18  # samples that they are taken from
TOPICS = 64
IsOdd = Callable[[Samples], ndarray]


class Tallies(NamedTuple):
    """Each is (2, V): the untouched samples that make a claim, by half."""

    samples: ndarray
    trusted: ndarray
    described: ndarray
    misfits: ndarray
    trusted_misfits: ndarray
    gross_misfits: ndarray
    clear: ndarray  # they fit clearly
    odd: ndarray  # their look is far from the usual

    @property
    def ease(self) -> ndarray:
        """The share of the fitting ones that fit clearly."""
        return self.clear / (self.described - self.misfits + 1)

    def together(self) -> "Tallies":
        """(V,), of both halves."""
        return Tallies(*(column.sum(0) for column in self))


@dataclass(frozen=True)
class Vocabulary:
    ids: ndarray  # (V,), ascending
    tallies: Tallies

    @classmethod
    def take(
        cls,
        population: Population,
        total: int,
        seed: int | None,
        alignment: Alignment | None,
        is_odd: IsOdd,
    ) -> Self:
        parts = population.ask(_some_claims, DRAWN / max(total, 1), f"vocabulary {seed}")
        ids, places = np.unique(np.concatenate([own for own, _ in parts]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([own for _, own in parts]))
        commonest = np.argsort(-counts, kind="stable")[:LARGEST]
        ids = ids[np.sort(commonest[counts[commonest] >= 2 * SMALLEST_GROUP])]
        return cls(ids, Tallies(*population.total(_tally, ids, alignment, is_odd).astype(np.int64)))

    @property
    def sizes(self) -> ndarray:
        return self.tallies.samples.sum(0)

    def with_topics(self, samples: Samples) -> Samples:
        """Each labelled by the rarest of its common claims, or 0. Topics stand in for classes."""
        words = np.flatnonzero(self.ids & PHRASE == 0)
        common = self.ids[words[np.argsort(-self.sizes[words], kind="stable")[:TOPICS]]]
        rows, places = occurrences(samples.said["ids"], common)
        topics = np.zeros(len(samples), np.int32)
        np.maximum.at(topics, rows, places + 1)
        return replace(samples, labels=topics)


def occurrences(made: ndarray, wanted: ndarray) -> tuple[ndarray, ndarray]:
    """Wherever a row of the ids `made` has one of those `wanted`: the row, and which of them."""
    rows, slots = np.nonzero(made != NOTHING)
    if not len(wanted):
        return rows[:0], rows[:0]
    order, found = wanted.argsort(), made[rows, slots]
    places = order[wanted[order].searchsorted(found).clip(max=len(wanted) - 1)]
    is_wanted = wanted[places] == found
    return rows[is_wanted], places[is_wanted]


def _some_claims(table: Table, rate: float, salt: str) -> tuple[ndarray, ndarray]:
    made = table.said["ids"][table.among(fresh=True) & (uniform(table.seeds, salt) < rate)]
    return np.unique(made[made != NOTHING], return_counts=True)


def _tally(table: Table, ids: ndarray, alignment: Alignment | None, is_odd: IsOdd) -> ndarray:
    totals = np.zeros((len(Tallies._fields), 2, len(ids)), np.int32)
    for at in table.chunks(table.among(fresh=True)):
        samples = table[at]
        described = samples.said["describes"] & (alignment is not None)
        misfits = gross = clear = described
        if alignment is not None:
            fits, likelihoods = np.where(described, alignment.judged(samples), np.nan)
            misfits, gross = fits < alignment.bar, likelihoods < alignment.gross_bar
            clear = fits > alignment.middle
        trusted, everyone, odd = samples.reference, np.ones(len(at), bool), is_odd(samples)
        kinds = Tallies(everyone, trusted, described, misfits, trusted & misfits, gross, clear, odd)
        rows, places = occurrences(samples.said["ids"], ids)
        cells = samples.halves[rows] * len(ids) + places
        for total, kind in zip(totals, kinds, strict=True):
            total += np.bincount(cells[kind[rows]], minlength=total.size).reshape(total.shape)
    return totals
