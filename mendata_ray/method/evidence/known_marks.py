"""Testing single images for a mark that an earlier run found.

The mark's direction is learnt from stored examples, and its bar is set on ordinary ones that had no
part in that. So nothing in a new delivery can move either.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.samples.whitening import Control, Metric
from mendata_ray.method.search.marks import Whitened
from mendata_ray.method.views.base import PIXELS, SPECTRUM, Layout

# In deviations of ordinary images. The bar lies half-way to the members, but within these.
LOWEST, HIGHEST = 5.0, 12.0
FEWEST_ORDINARY = 24


@dataclass(frozen=True)
class KnownMark:
    """A network's look also says what an image shows, so it is heeded only in the mark's class."""

    directions: ndarray  # (2, d): without any network, and with every look
    bars: ndarray  # (2,)

    @classmethod
    def learnt(
        cls, members: ndarray, ordinary: Samples, is_classmate: ndarray, layout: Layout
    ) -> "KnownMark":
        held_out = np.arange(len(ordinary)) % 3 == 0
        teachers = ordinary[~held_out]
        metrics = Control.of(teachers, layout).metrics(MARGINAL)
        plain = {name: own for name, own in metrics.items() if name in (SPECTRUM, PIXELS)}
        directions = np.stack(
            [_direction(members, teachers.features, own) for own in (plain or metrics, metrics)]
        )
        bars = []
        for along, marked in zip(
            directions @ ordinary.features[held_out].T, directions @ members.T, strict=True
        ):
            sides = (along, along[is_classmate[held_out]])
            bars.append(max(_bar(side, marked) for side in sides if len(side) >= 8))
        return cls(directions, np.array(bars))

    def borne(self, features: ndarray, in_its_class: ndarray) -> ndarray:
        anywhere, there = self.directions.astype(np.float64) @ features.T > self.bars[:, None]
        return anywhere | (there & in_its_class)


def _direction(members: ndarray, ordinary: ndarray, metrics: dict[str, Metric]) -> ndarray:
    whitened = Whitened.of(np.concatenate([members, ordinary]), metrics)
    is_member = torch.arange(len(members) + len(ordinary)) < len(members)
    return whitened.marks(is_member[:, None].float()).directions[0].numpy()


def _bar(ordinary: ndarray, members: ndarray) -> float:
    """A few poisons may have passed for ordinary, so their place and spread come from quantiles."""
    low, middle, high = np.quantile(ordinary, [0.5, 0.75, 0.95])
    deviation = max((middle - low) / 0.674, (high - low) / 1.645, 1e-9)
    half_way = (np.median(members) - low) / 2 / deviation
    return float(low + deviation * np.clip(half_way, LOWEST, HIGHEST))
