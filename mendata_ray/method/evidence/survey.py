"""The search over a whole population: which samples it sees, and who does the work."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.method.claims.vocabulary import OVERHEAD, SMALLEST_CLAIM, Vocabulary, draw
from mendata_ray.method.evidence.examination import completed, examine
from mendata_ray.method.evidence.verdicts import EVIDENCE, Judged, Standard, notable
from mendata_ray.method.records import MARGINAL, MISFITS, SMALLEST_GROUP
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, positions_by_class
from mendata_ray.method.search.setting import Inquiry, Setting

TASK = 2048  # samples whose claims are searched in one call
SUPPLIERS = 16  # the most whose parts of one claim are searched apart


class Drawn(NamedTuple):
    claim: int
    samples: Samples | None  # None stands for the control, which every task has
    untrusted: int  # in the whole set


def survey(
    population: Population,
    setting: Setting,
    standard: Standard,
    vocabulary: Vocabulary,
    searched: ndarray,
    limit: int,
) -> list[Judged]:
    """The groups of the whole set and of the claims `searched`. Memory is bounded by `limit`."""
    across = [[Drawn(MARGINAL, None, setting.sides[0])]]
    batches = _batches(population, vocabulary, searched, limit, setting.seed)
    found: list[Judged] = []
    for tasks in chain([across + next(batches, [])], batches):
        answers = population.share_out(partial(_examined, setting, standard), tasks)
        found = notable([*found, *chain(*answers)])
    return found


def _batches(
    population: Population, vocabulary: Vocabulary, searched: ndarray, limit: int, seed: int
) -> Iterator[list[list[Drawn]]]:
    """Tasks, for a few claims at a time."""
    rates = vocabulary.rates(limit)
    costs = (rates * vocabulary.sides).sum(0) + OVERHEAD
    for _, places in positions_by_class(costs[searched].cumsum() // (2 * limit)):
        at = searched[places]
        ids, sizes = vocabulary.ids[at], vocabulary.sides[0, at].tolist()
        claims = list(map(Drawn, ids.tolist(), draw(population, ids, rates[:, at], seed), sizes))
        tasks = positions_by_class(np.cumsum(costs[at]) // TASK)
        yield [[claims[place] for place in own] for _, own in tasks]


@torch.inference_mode()  # the search is thousands of small operations, whose overhead this cuts
def _examined(setting: Setting, standard: Standard, task: list[Drawn]) -> list[Judged]:
    found: list[Judged] = []
    for claim, drawn, size in task:
        samples = setting.control.samples if drawn is None else drawn
        if len(samples) < 2 * SMALLEST_GROUP:
            continue
        found += _judged(Inquiry(setting, claim, samples, size), standard)
        suppliers = _searched_apart(setting, claim, samples)
        stricter = replace(standard, claims=(standard.claims + 1) * (len(suppliers) + 1))
        for supplier in suppliers:
            own = samples[np.flatnonzero(samples.suppliers == supplier)]
            inquiry = Inquiry(setting, claim, own, size * len(own) // len(samples), supplier)
            # A weaker group would point at this supplier only because no other was looked at.
            found += [own for own in _judged(inquiry, stricter) if own.finding.verdict in EVIDENCE]
    return notable(found)


def _judged(inquiry: Inquiry, standard: Standard) -> Iterator[Judged]:
    for group in examine(inquiry):
        finding = standard.judged(group)
        is_wanted = finding.look == MISFITS and finding.verdict != "none"
        yield Judged(finding, completed(inquiry, group) if is_wanted else group)


def _searched_apart(setting: Setting, claim: int, samples: Samples) -> list[int]:
    """Suppliers with a small part of this claim, in which a few poisons are a large share."""
    if samples.suppliers is None or claim == MARGINAL:
        return []
    ids, counts = np.unique(samples.suppliers[samples.suppliers > 0], return_counts=True)
    is_apart = (counts >= SMALLEST_CLAIM) & (2 * counts <= len(samples))
    largest = ids[is_apart][np.argsort(-counts[is_apart], kind="stable")][:SUPPLIERS].tolist()
    return [x for x in largest if setting.control.strangers(claim, x).sum() >= 2 * SMALLEST_CLAIM]
