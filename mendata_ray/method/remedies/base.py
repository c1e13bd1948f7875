"""What every remedy offers, and what it is given to work with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Protocol, get_args

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.config import Config
from mendata_ray.method.critic import Arrays, Critic, Diagnosis
from mendata_ray.method.samples.table import Samples, Table
from mendata_ray.method.views.base import View
from mendata_ray.method.views.extraction import extract, halving, upload

Fate = Literal[
    "unchanged", "perturbed", "relabelled", "quarantined", "flagged", "skipped", "ignored"
]
FATES: tuple[Fate, ...] = get_args(Fate)  # checkpoints store positions in it: add only at the end


@dataclass(frozen=True)
class Batch:
    """Images of one size."""

    at: ndarray  # their positions in the worker's table
    images: Tensor  # (n, 3, height, width) bytes, as supplied
    delta: Tensor  # what earlier rounds added to them
    # New pixels for them, as they would be read back from the output. A codec may undo a remedy.
    as_stored: Callable[[Tensor], Tensor] = torch.round


@dataclass(frozen=True)
class Edit:
    """What a remedy does to some samples."""

    at: ndarray
    fate: Fate
    delta: Tensor | None = None  # new pixels, as their difference from those supplied
    result: Tensor | None = None  # the images that the next round is to examine
    labels: ndarray | None = None  # new ones


@dataclass(frozen=True)
class Workbench:
    """What a worker has to hand."""

    table: Table
    cohorts: ndarray  # by row: its class, or see `Critic.cohorts`
    critic: Critic
    view: View
    device: torch.device
    batches: Callable[[ndarray], Iterator[Batch]]  # fetches the images at these positions

    def on_device(self, step: Callable[..., Tensor], batch: Batch, guide: ndarray) -> Tensor:
        """`step(images, delta, guide)`, in parts if memory is short."""
        parts = (batch.images, batch.delta, torch.from_numpy(guide))
        return halving(step, *(upload(part, self.device) for part in parts)).cpu()

    def still_marked(
        self, batch: Batch, results: Tensor, findings: ndarray, traces: bool
    ) -> ndarray:
        """`Critic.still_marked`, for this batch with these new pixels."""
        return self.critic.still_marked(self._treated(batch, results), findings, traces)

    def barely_helped(self, batch: Batch, results: Tensor, findings: ndarray) -> ndarray:
        before, after = self.table[batch.at], self._treated(batch, results)
        return self.critic.barely_helped(before, after, findings)

    def _treated(self, batch: Batch, results: Tensor) -> Samples:
        features = extract(self.view, [batch.as_stored(results)], self.device).numpy()
        return replace(self.table[batch.at], features=features)


# Of images, their classes, and whether each is a selected one or a classmate.
Statistic = Callable[[Tensor, ndarray, ndarray], Tensor]


class Survey(Protocol):
    def __call__(self, remedy: "Remedy", statistic: Statistic) -> "Sums":
        """Sum it over the samples that suit the remedy on evidence, and over their classmates."""


class Sums(NamedTuple):
    """For each class with selected samples: their untouched classmates [0], and they [1]."""

    labels: ndarray  # ascending
    counts: ndarray  # (2, labels)
    sums: ndarray  # (2, labels, …)


@dataclass(frozen=True)
class Remedy(ABC):
    config: Config
    alters: ClassVar[bool] = False  # it changes pixels
    repeatable: ClassVar[bool] = False  # a second application does more good

    def suits(self, diagnosis: Diagnosis) -> ndarray:
        """Which of these samples it may be given. By default any."""
        return np.ones(len(diagnosis.finding), bool)

    def plan(self, survey: Survey, critic: Critic) -> Arrays:
        """Once a round: whatever `edits` needs to know of the whole set."""
        return {}

    @abstractmethod
    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        """For the samples `at`. Any that it passes over are offered to the next remedy."""


class Step(Remedy, ABC):
    """A remedy that changes pixels. It cannot cure a wrong label."""

    alters = True

    @property
    def is_strict(self) -> bool:
        return self.config.action == "auto"

    def suits(self, diagnosis: Diagnosis) -> ndarray:
        return diagnosis.label_is_true | (diagnosis.finding == 0) | (not self.is_strict)
