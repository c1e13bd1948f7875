"""The search where samples make several claims: which claims get it, and which samples they see.

A crawl has too many words to search them all. Those whose pairs misfit, or look odd, come first.
Each half of the set makes that choice for itself, so the other can still test what it finds.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.alignment import Alignment
from mendata_ray.method.claims.vocabulary import Vocabulary, occurrences
from mendata_ray.method.claims.words import PHRASE
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.samples.copies import Sifted, sift
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table, positions_by_class, uniform
from mendata_ray.method.search.proposals import BOTH, SMALLEST_CLASS, Proposal, Search
from mendata_ray.method.search.survey import ERRAND
from mendata_ray.method.search.whitening import Control, Metric

# As multiples of `critic.sample`: the samples that the search sees of one claim, and of all.
OF_ONE, OF_ALL = 1 / 8, 16
OVERHEAD = 256  # samples: what any claim costs, however few make it
ODD = 0.005  # the share of ordinary samples that count as odd in a look


@dataclass(frozen=True)
class Oddness:
    metrics: list[Metric]
    bars: list[float]

    @classmethod
    def of(cls, control: Control, others: Samples) -> Self:
        """The `others` set the bars, since the control's own samples fit its metrics too well."""
        metrics = [x.metric for x in control.spreads.values() if not x.metric.is_white]
        lengths = (metric(others.features).norm(dim=1) for metric in metrics)
        return cls(metrics, [float(own.quantile(1 - ODD)) for own in lengths])

    def __call__(self, samples: Samples) -> ndarray:
        odd = np.zeros(len(samples), bool)
        for metric, bar in zip(self.metrics, self.bars, strict=True):
            odd |= (metric(samples.features).norm(dim=1) > bar).numpy()
        return odd


class Screened(NamedTuple):
    by_half: ndarray  # (2, V): the claims that each half searches
    share: float  # of those that are large enough, which either does


def screen(vocabulary: Vocabulary, alignment: Alignment | None, inputs: CriticInputs) -> Screened:
    tallies, limit = vocabulary.tallies, inputs.config.critic.sample
    is_word, is_large = vocabulary.ids & PHRASE == 0, vocabulary.sizes >= SMALLEST_CLASS
    costs = np.minimum(vocabulary.sizes, OF_ONE * limit) + OVERHEAD
    expected = alignment.expected_misfits(tallies.ease) if alignment else 0
    chosen = np.zeros(tallies.samples.shape, bool)
    for half in (0, 1):
        usually_odd = tallies.odd[half].sum() / max(tallies.samples[half].sum(), 1)
        surprises = [
            _surprise(tallies.misfits[half], (tallies.described * expected)[half]),
            _surprise(tallies.odd[half], tallies.samples[half] * usually_odd),
        ]
        # A phrase's pairs are among those of its words, so it is searched only if it stands out.
        wanted = np.flatnonzero(is_large & (is_word | (np.maximum(*surprises) > 5)))
        luck = uniform(vocabulary.ids[wanted], "screen", inputs.config.seed)
        turns = np.min([np.lexsort((luck, -x[wanted])).argsort() for x in surprises], 0)
        ranked = wanted[np.lexsort((luck, turns))]
        chosen[half, ranked[np.cumsum(costs[ranked]) <= OF_ALL * limit]] = True
    searchable = is_large & is_word
    return Screened(chosen, float(chosen[:, searchable].any(0).mean()) if searchable.any() else 1.0)


def _surprise(found: ndarray, expected: ndarray) -> ndarray:
    """About −log of the Poisson tail, against twice what is expected: honest claims vary."""
    allowed = 2 * expected + 1
    ratio = np.maximum(found / allowed, 1)
    return allowed * (ratio * np.log(ratio) - ratio + 1)


def search_claims(
    population: Population,
    search: Search,
    vocabulary: Vocabulary,
    screened: Screened,
    inputs: CriticInputs,
) -> list[Proposal]:
    """Their labels are the claims' ids. Memory is bounded by `critic.sample`."""
    limit, found = inputs.config.critic.sample, []
    wanted = np.flatnonzero(screened.by_half.any(0))
    batch = np.cumsum(np.minimum(vocabulary.sizes[wanted], OF_ONE * limit)) // limit
    for _, at in positions_by_class(batch):
        ids, halves = vocabulary.ids[wanted[at]], screened.by_half[:, wanted[at]]
        drawn = draw(population, ids, OF_ONE * limit / vocabulary.sizes[wanted[at]], inputs)
        sifted = sift(drawn, inputs.layout)
        if search.labels is not None:  # many copies of one picture are an attack, if they misfit
            sifted = Sifted(drawn, sifted.original | search.labels.misfits(drawn))
        claims = [(int(ids[i]), own, np.flatnonzero(halves[:, i])) for i, own in sifted.by_class()]
        errand = np.cumsum([len(own.samples) + OVERHEAD for _, own, _ in claims]) // (2 * ERRAND)
        errands = [[claims[i] for i in part] for _, part in positions_by_class(errand)]
        answers = population.share_out(partial(_in_claims, search), errands)
        found += [one for own in answers for one in own]
    return found


def _in_claims(search: Search, claims: list[tuple[int, Sifted, ndarray]]) -> list[Proposal]:
    found = []
    for claim, drawn, halves in claims:
        own = (*halves.tolist(), *[BOTH] * (BOTH in search.halves))
        found += replace(search, halves=own).in_classes([(claim, drawn)])
    return found


def draw(population: Population, ids: ndarray, rates: ndarray, inputs: CriticInputs) -> Samples:
    """Untouched samples at each claim's rate, labelled by its place. One may serve several."""
    salt = f"claims {inputs.config.seed}"
    union = Samples.merged(population.ask(_making, ids, rates, salt))
    rows, places = occurrences(union.said["ids"], ids)
    is_drawn = uniform(union.seeds[rows], salt) < rates[places]
    return replace(union[rows[is_drawn]], labels=places[is_drawn].astype(np.int32))


def _making(table: Table, ids: ndarray, rates: ndarray, salt: str) -> Samples:
    chance, found = uniform(table.seeds, salt), [np.zeros(0, np.intp)]
    for at in table.chunks(table.among(fresh=True) & (chance < rates.max())):
        rows, places = occurrences(table.said["ids"][at], ids)
        found.append(at[np.unique(rows[chance[at[rows]] < rates[places]])])
    return table[np.concatenate(found)]
