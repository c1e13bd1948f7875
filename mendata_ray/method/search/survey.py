"""The search over a whole population: which samples it sees, and who does the work."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.label_check import LabelCheck
from mendata_ray.method.claims.variety import Yardstick
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.copies import Sifted, sift
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Table, positions_by_class
from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.proposals import BOTH, SMALLEST_CLASS, Proposal, Search
from mendata_ray.method.search.whitening import CONTROL, Control

ERRAND = 2048  # samples whose classes are searched in one call


class Errand(NamedTuple):
    halves: tuple[int, ...]
    classes: list[tuple[int, Sifted]]


class Searched(NamedTuple):
    proposals: list[Proposal]  # those across classes first
    copies: float  # the share of the images that nearly repeat another


def search_classes(
    population: Population,
    sizes: ndarray,
    labels: LabelCheck | None,
    inputs: CriticInputs,
    has_reference: bool,
) -> Searched:
    """Memory is bounded by `critic.sample`."""
    layout, limit = inputs.layout, inputs.config.critic.sample

    def draw(rates: ndarray, name: str) -> Sifted:
        salt = f"{name} {inputs.config.seed}"
        return sift(population.sample(np.stack([rates, rates]), salt, True), layout)

    drawn = draw(np.full(len(sizes), limit / max(sizes.sum(), 1)), "everything")
    if len(drawn.originals) < SMALLEST_CLASS:
        return Searched([], 0.0)
    means = (population.total(Table.class_sums) / sizes.clip(1)[:, None]).astype(np.float32)
    control, sketch = Control.of(drawn.originals, means, layout), layout.sketch or slice(0)
    yardstick = Yardstick.of(labels.recogniser, means, sketch, drawn.originals) if labels else None
    search = Search(control, labels, yardstick, (0, 1, BOTH) if has_reference else (0, 1))
    copies = float(1 - drawn.original.mean())
    thinned = slice(None, None, -(-len(drawn.samples) // CONTROL))
    # A second source is only mentioned, which needs no test, so all samples may look for one.
    everyone = [(MARGINAL, Sifted(drawn.samples[thinned], drawn.original[thinned]))]
    across = [Errand((half,), everyone) for half in (0, 1, BOTH)]
    batches = (_errands(draw(rates, "classes"), search.halves) for rates in _batches(sizes, limit))
    found: list[Proposal] = []
    for errands in chain([across + next(batches, [])], batches):
        found += chain(*population.share_out(partial(_proposals, search), errands))
    return Searched(found, copies)


def _batches(sizes: ndarray, limit: int) -> Iterator[ndarray]:
    """For a few classes at a time, the rates that draw up to `limit` samples of each."""
    searchable = np.flatnonzero(sizes >= 2 * SMALLEST_GROUP)
    batch = np.cumsum(np.minimum(sizes[searchable], limit)) // (2 * limit)
    for _, at in positions_by_class(batch):
        rates = np.zeros(len(sizes))
        rates[searchable[at]] = limit / sizes[searchable[at]]
        yield rates


def _errands(drawn: Sifted, halves: tuple[int, ...]) -> list[Errand]:
    classes = list(drawn.by_class())
    errand = np.cumsum([len(own.samples) for _, own in classes]) // ERRAND
    return [Errand(halves, [classes[i] for i in part]) for _, part in positions_by_class(errand)]


def _proposals(search: Search, errand: Errand) -> list[Proposal]:
    return replace(search, halves=errand.halves).in_classes(errand.classes)
