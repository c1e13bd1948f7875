"""The search over a whole population: which samples it sees, and which groups it puts forward."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.portrait import Portrait, Yardstick
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.copies import Sifted, sift
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table, positions_by_class
from mendata_ray.method.search.groups import MARGIN, SMALLEST_GROUP, Group, find_groups
from mendata_ray.method.search.whitening import Control
from mendata_ray.method.views.base import Layout

SMALLEST_CLASS = 4 * SMALLEST_GROUP
CONTROL = 8192  # samples of the other classes that a class is compared with
ERRAND = 2048  # samples whose classes are searched in one call
LEANING = 4.0  # times as common in one class, from which a group across classes is put to it too


class Found(NamedTuple):
    label: int
    look: str  # the features in which it stands apart
    group: Group
    portrait: Portrait
    borrowed: bool = False  # it is one class's part of a group across classes


@dataclass(frozen=True)
class _Search:
    layout: Layout
    usual: Tensor  # the mean of all the data
    yardstick: Yardstick | None
    seen: ndarray  # the labels of the sample that was searched across classes
    controls: dict[str, Control] = field(default_factory=dict)  # by look
    leaning: dict[int, list[Found]] = field(default_factory=dict)  # see `_by_favoured_class`

    def within(self, label: int, drawn: Sifted, starts: int, keep: int) -> Iterator[Found]:
        features = torch.tensor(drawn.originals.features)
        for name, columns in self.layout.looks.items():
            others = None if label == MARGINAL else self.controls[name].without(label)
            if others is not None and len(others) < SMALLEST_CLASS:
                return
            for group in find_groups(
                features[:, columns], others, self.usual[columns], starts, keep
            ):
                direction = torch.zeros_like(self.usual)
                direction[columns] = group.direction
                group = replace(group, direction=direction)
                yield Found(label, name, group, self.portray(group, drawn, len(others or ())))

    def in_classes(self, classes: list[tuple[int, Sifted]]) -> list[Found]:
        found: list[Found] = []
        for label, own in classes:
            if own.original.sum() >= SMALLEST_CLASS:
                found += self.within(label, own, starts=32, keep=2)
            for across in self.leaning.get(label, ()):
                found += self.borrow(across, label, own, int((self.seen != label).sum()))
        return found

    def portray(self, group: Group, drawn: Sifted, control: int) -> Portrait:
        along = _along(group, drawn.samples)
        inside = along > group.boundary
        members = drawn.samples[inside & drawn.original]
        portrait = Portrait(
            members=len(members),
            among=int(drawn.original.sum()),
            plain=int((along < MARGIN)[drawn.original].sum()),
            lookalikes=group.lookalikes,
            control=control,
            distinct=drawn.distinct(inside),
            copies=float(1 - drawn.original.mean()),
        )
        if self.yardstick is None or not len(members):
            return portrait
        return self.yardstick.describe(members, portrait)

    def borrow(self, found: Found, label: int, drawn: Sifted, others: int) -> Iterator[Found]:
        portrait = self.portray(found.group, drawn, others)
        if portrait.members >= SMALLEST_GROUP:
            enrichment = portrait.members / portrait.among * others / (portrait.lookalikes + 1)
            group = replace(found.group, enrichment=enrichment)
            yield Found(label, found.look, group, portrait, borrowed=True)


def search_classes(
    population: Population,
    sizes: ndarray,
    layout: Layout,
    recogniser: Recogniser | None,
    limit: int,
    seed: int,
) -> Iterator[Found]:
    """Groups across all classes, then within each. Memory is bounded by the sample's `limit`."""

    def draw(rates: ndarray, name: str) -> Sifted:
        return sift(population.sample(np.stack([rates, rates]), f"{name} {seed}", True), layout)

    drawn = draw(np.full(len(sizes), limit / max(sizes.sum(), 1)), "everything")
    if len(everything := drawn.originals) < SMALLEST_CLASS:
        return
    means = (population.total(Table.class_sums) / sizes.clip(1)[:, None]).astype(np.float32)
    sketch = layout.sketch or slice(0)
    yardstick = Yardstick.of(recogniser, means, sketch, everything) if recogniser else None
    usual = torch.from_numpy(everything.features).mean(0)
    search = _Search(layout, usual, yardstick, everything.labels)
    across = list(search.within(MARGINAL, drawn, starts=96, keep=8))
    yield from across

    # A search within a class fails where the class is tiny, or mostly poison.
    leaning = _by_favoured_class(across, everything)
    thinned = everything[:: -(-len(everything) // CONTROL)]
    residuals = thinned.features - means[thinned.labels]
    controls = {k: Control.of(residuals[:, at], thinned.labels) for k, at in layout.looks.items()}
    search = replace(search, controls=controls, leaning=leaning)
    searchable = np.union1d(np.flatnonzero(sizes >= SMALLEST_CLASS), list(leaning)).astype(int)
    batch = np.cumsum(np.minimum(sizes[searchable], limit)) // (2 * limit)
    for _, at in positions_by_class(batch):
        rates = np.zeros(len(sizes))
        rates[searchable[at]] = limit / sizes[searchable[at]]
        classes = list(draw(rates, "classes").by_class())
        errand = np.cumsum([len(own.samples) for _, own in classes]) // ERRAND
        errands = [[classes[i] for i in part] for _, part in positions_by_class(errand)]
        for found in population.share_out(search.in_classes, errands):
            yield from found


def _along(group: Group, samples: Samples) -> ndarray:
    return samples.features @ group.direction.numpy() - group.offset


def _by_favoured_class(across: list[Found], samples: Samples) -> dict[int, list[Found]]:
    """The groups that lean to one class, with their members elsewhere as its `lookalikes`."""
    sizes, leaning = np.bincount(samples.labels), defaultdict(list)
    for found in across:
        inside = _along(found.group, samples) > found.group.boundary
        members = np.bincount(samples.labels[inside], minlength=len(sizes))
        label = int((leans := lean(members, sizes.clip(1))).argmax())
        if leans[label] >= LEANING:
            group = replace(found.group, lookalikes=int(members.sum() - members[label]))
            leaning[label].append(found._replace(group=group))
    return leaning


def lean(members: ndarray, sizes: ndarray) -> ndarray:
    """How many times as common members are in each class as in the rest, allowing for chance."""
    elsewhere = (members.sum() - members + 1) / (sizes.sum() - sizes + 1)
    return (members - 2 * np.sqrt(members)) / sizes / elsewhere
