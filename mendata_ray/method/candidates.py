"""The search over a whole population: which samples it sees, and which groups it puts forward."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.population import Population
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.search import SMALLEST_GROUP, Group, find_groups
from mendata_ray.method.table import Table
from mendata_ray.method.views.base import Layout

SMALLEST_CLASS = 4 * SMALLEST_GROUP
CONTROL = 8192  # samples of the other classes that a class is compared with


class Found(NamedTuple):
    label: int
    look: str  # the features in which it stands apart
    group: Group
    variety: float | None = None  # of what its members show; 1 is that of a whole class


def search_classes(
    population: Population, sizes: ndarray, layout: Layout, limit: int, seed: int
) -> Iterator[Found]:
    """Groups across all classes, then within each. Memory is bounded by the sample's `limit`."""

    def draw(rates: ndarray, name: str) -> tuple[Tensor, Tensor]:
        sample = population.sample(np.stack([rates, rates]), f"{name} {seed}", fresh=True)
        return torch.from_numpy(sample.features), torch.from_numpy(sample.labels)

    def in_each_look(
        label: int, features: Tensor, others: Tensor | None, starts: int, keep: int
    ) -> Iterator[Found]:
        for name, columns in layout.looks.items():
            control = None if others is None else others[:, columns]
            for group in find_groups(features[:, columns], control, usual[columns], starts, keep):
                direction = torch.zeros_like(usual)
                direction[columns] = group.direction
                variety = None
                if layout.content and others is not None:
                    members = features[features @ direction - group.offset > group.boundary]
                    spreads = (x[:, layout.content].var(0).sum() for x in (members, others))
                    variety = float(torch.div(*spreads).nan_to_num())
                yield Found(label, name, replace(group, direction=direction), variety)

    if sizes.sum() < SMALLEST_CLASS:
        return
    features, labels = draw(np.full(len(sizes), limit / sizes.sum()), "everything")
    usual = features.mean(0)
    yield from in_each_look(MARGINAL, features, None, starts=96, keep=8)

    means = (population.total(Table.class_sums) / sizes.clip(1)[:, None]).astype(np.float32)
    thinned = slice(None, None, -(-len(features) // CONTROL))
    control, control_labels = (features - torch.from_numpy(means)[labels])[thinned], labels[thinned]
    searchable = np.flatnonzero(sizes >= SMALLEST_CLASS)
    batch = np.cumsum(np.minimum(sizes[searchable], limit)) // (2 * limit)
    for index in np.unique(batch):
        wanted = searchable[batch == index]
        rates = np.zeros(len(sizes))
        rates[wanted] = limit / sizes[wanted]
        features, labels = draw(rates, "classes")
        for label in wanted.tolist():
            others = control[control_labels != label]
            if len(others) >= SMALLEST_CLASS:
                yield from in_each_look(label, features[labels == label], others, starts=32, keep=2)
