"""The claims that are common enough to carry an attack, and which of them a round searches.

Whatever the set's size, a claim that one sample in ten thousand makes turns up often in a sample of
a fixed size. So the vocabulary comes from one, and only its claims are counted over the whole set.
A crawl has too many words to search them all. Those whose pairs misfit, or look odd, come first.
Shapes: V claims.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.alignment import Alignment
from mendata_ray.method.claims.judges import GROSS
from mendata_ray.method.claims.words import PHRASE
from mendata_ray.method.records import SMALLEST_GROUP
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table, uniform
from mendata_ray.method.samples.whitening import Control, Metric

LARGEST = 2**15  # claims
DRAWN = 2**18  # samples that they are taken from
SMALLEST_CLAIM = 4 * SMALLEST_GROUP  # samples
# As multiples of `critic.sample`: the samples that the search sees of one word, and of all.
OF_ONE, OF_ALL = 1 / 8, 16
OVERHEAD = 256  # samples: what any claim costs, however few make it
ODD = 0.005  # the share of ordinary samples that count as odd in a look


@dataclass(frozen=True)
class Vocabulary:
    ids: ndarray  # (V,), ascending
    sides: ndarray  # (2, V): the untouched untrusted and reference samples that make each
    surprises: ndarray | None = None  # (kinds, V), if there may be too many to search

    @classmethod
    def of_classes(cls, counts: ndarray) -> Self:
        ids = np.flatnonzero(counts.sum(0) >= SMALLEST_CLAIM)
        return cls(ids, counts[:, ids])

    @classmethod
    def of_words(
        cls,
        population: Population,
        total: int,
        control: Control,
        judges: list[Alignment],
        seed: int,
    ) -> Self:
        parts = population.ask(_some_claims, DRAWN / total, f"vocabulary {seed}")
        ids, places = np.unique(np.concatenate([own for own, _ in parts]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([own for _, own in parts]))
        commonest = np.argsort(-counts, kind="stable")[:LARGEST]
        ids = ids[np.sort(commonest[counts[commonest] >= 2 * SMALLEST_GROUP])]
        metrics = [x.metric for x in control.spreads.values() if x.metric.axes is None]
        bars = [float(x(control.samples.features).norm(dim=1).quantile(1 - ODD)) for x in metrics]
        tallies = population.total(_tally, ids, judges, metrics, bars)
        tallies = tallies[:, is_large := tallies[:2].sum(0) >= SMALLEST_CLAIM]
        sizes, found = tallies[:2].sum(0), tallies[2:]
        # About −log of the Poisson tail, against twice what is usual: honest claims vary.
        allowed = 2 * sizes * found.sum(1, keepdims=True) / max(sizes.sum(), 1) + 1
        ratio = np.maximum(found / allowed, 1)
        return cls(ids[is_large], tallies[:2], allowed * (ratio * np.log(ratio) - ratio + 1))

    def rates(self, sample: int) -> ndarray:
        """(2, V): the share of each claim's samples, by role, that the search sees."""
        most = sample if self.surprises is None else OF_ONE * sample
        return (most * np.array([[1], [0.25]]) / self.sides.clip(1)).clip(max=1)

    def searched(self, sample: int, wanted: ndarray, seed: int) -> tuple[ndarray, float]:
        """Positions, among the mask `wanted`. Also what share of the single words those are."""
        if self.surprises is None:
            return np.flatnonzero(wanted), 1.0
        # A phrase's pairs are among those of its words, so it is searched only if it stands out.
        is_word = (self.ids & PHRASE == 0) & wanted
        at = np.flatnonzero(is_word | (wanted & (self.surprises.max(0) > 5)))
        luck = uniform(self.ids[at], "screen", seed)
        turns = np.min([np.lexsort((luck, -own[at])).argsort() for own in self.surprises], 0)
        ranked = at[np.lexsort((luck, turns))]
        costs = (self.sides * self.rates(sample)).sum(0)[ranked] + OVERHEAD
        chosen = np.sort(ranked[costs.cumsum() <= OF_ALL * sample])
        return chosen, float(is_word[chosen].sum() / is_word.sum()) if is_word.any() else 1.0


def _some_claims(table: Table, rate: float, salt: str) -> tuple[ndarray, ndarray]:
    is_drawn = table.among(fresh=True) & (uniform(table.seeds, salt) < rate)
    return np.unique(table.made(is_drawn)[1], return_counts=True)


def _tally(
    table: Table, ids: ndarray, judges: list[Alignment], metrics: list[Metric], bars: list[float]
) -> ndarray:
    """(kinds, V): the untrusted, the trusted, the odd, and each judge's gross misfits."""
    totals = np.zeros((3 + len(judges), len(ids)), np.int64)
    for at in table.chunks(table.among(fresh=True)):
        samples, odd = table[at], np.zeros(len(at), bool)
        for metric, bar in zip(metrics, bars, strict=True):
            odd |= (metric(samples.features).norm(dim=1) > bar).numpy()
        misfits = (judge.ranks(samples) < GROSS for judge in judges)
        places, which = samples.occurrences(ids)
        kinds = (~samples.reference, samples.reference, odd, *misfits)
        totals += np.stack([np.bincount(which[x[places]], minlength=len(ids)) for x in kinds])
    return totals


def draw(population: Population, ids: ndarray, rates: ndarray, seed: int) -> list[Samples]:
    """The untouched samples of each claim, at its `rates` (2, claims). One may serve several."""
    salt = f"claims {seed}"
    union = Samples.merged(population.ask(_making, ids, rates, salt))
    places, which = _drawn(union, slice(None), ids, rates, salt)
    return [union[np.unique(places[which == claim])] for claim in range(len(ids))]


def _drawn(
    samples: Samples, at: slice, ids: ndarray, rates: ndarray, salt: str
) -> tuple[ndarray, ndarray]:
    places, which = samples.occurrences(ids, at)
    roles = samples.reference[at][places].astype(np.intp)
    is_drawn = uniform(samples.seeds[at][places], salt) < rates[roles, which]
    return places[is_drawn], which[is_drawn]


def _making(table: Table, ids: ndarray, rates: ndarray, salt: str) -> Samples:
    wanted = np.zeros(len(table), bool)
    for start in range(0, len(table), DRAWN):
        wanted[start + _drawn(table, slice(start, start + DRAWN), ids, rates, salt)[0]] = True
    return table[np.flatnonzero(wanted & table.among(fresh=True))]
