"""What every remedy offers, and what it is given to work with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol

import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.config import Config
from mendata_ray.method.critics.base import Arrays, Critic
from mendata_ray.method.extraction import halving, upload
from mendata_ray.method.table import Table
from mendata_ray.method.views.base import View

Fate = Literal["unchanged", "perturbed", "quarantined", "flagged", "skipped", "ignored"]


@dataclass(frozen=True)
class Batch:
    """Images of one size."""

    at: ndarray  # their positions in the worker's table
    images: Tensor  # (n, 3, height, width) bytes, as supplied
    delta: Tensor  # what earlier rounds added to them


@dataclass(frozen=True)
class Edit:
    """What a remedy does to some samples."""

    at: ndarray
    fate: Fate
    delta: Tensor | None = None  # new pixels, as their difference from those supplied
    result: Tensor | None = None  # the images that the next round is to examine


@dataclass(frozen=True)
class Workbench:
    """What a worker has to hand."""

    table: Table
    critic: Critic
    view: View
    device: torch.device
    batches: Callable[[ndarray], Iterator[Batch]]  # fetches the images at these positions

    def on_device(self, step: Callable[..., Tensor], batch: Batch, guide: ndarray) -> Tensor:
        """`step(images, delta, guide)`, in parts if memory is short."""
        parts = (batch.images, batch.delta, torch.from_numpy(guide))
        return halving(step, *(upload(part, self.device) for part in parts)).cpu()


class Survey(Protocol):
    """The whole set, for a remedy that compares the selected images with their classmates."""

    @property
    def cells(self) -> ndarray:
        """(2, classes): samples that this round passed over, and that it selected."""

    def sums(
        self, statistic: Callable[[Tensor], Tensor], rates: ndarray
    ) -> tuple[ndarray, ndarray]:
        """Count and summed `statistic(images)` for each cell of the classes with a selection.

        `rates` (2, classes) is the share of each cell to look at.
        """


@dataclass(frozen=True)
class Remedy(ABC):
    config: Config
    alters: ClassVar[bool] = False  # it changes pixels, and the sample stays in the search
    repeatable: ClassVar[bool] = False  # a second application does more good

    def plan(self, survey: Survey, critic: Critic) -> Arrays:
        """Once a round: whatever `edits` needs to know of the whole set."""
        return {}

    @abstractmethod
    def edits(self, at: ndarray, bench: Workbench, plan: Arrays) -> Iterator[Edit]:
        """For those of the samples `at` that this remedy suits. The next remedy gets the rest."""
