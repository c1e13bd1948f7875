"""What every critic offers. It scores how little a sample belongs, and says how many to select."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy import ndarray
from torch import Tensor

from mendata_ray.config import Config
from mendata_ray.method.records import NO_LABEL, Claims, Round, Stop
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table
from mendata_ray.method.views.base import Layout

Arrays = dict[str, ndarray]
FLAGGED = 1.0  # a critic that weighs evidence gives this score, or more, only on evidence


@dataclass(frozen=True)
class CriticInputs:
    """What a critic is told about the run."""

    config: Config
    trusted: bool  # the user gave the reference; otherwise a detector picked it
    layout: Layout
    alters: bool = True  # treated samples stay in the set, so another round can look at them
    unlabelled: int | None = None  # the class of the samples that have no label
    claims: Claims = "classes"


@dataclass(frozen=True)
class Diagnosis:
    """What is known of some selected samples, for choosing their remedies."""

    finding: ndarray  # its number, or 0 for a sample that was selected without evidence
    label_is_true: ndarray  # False where nothing can tell
    new_label: ndarray  # a class that is clear and safe to give it, or NO_LABEL

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(np.zeros(count, np.int64), np.zeros(count, bool), np.full(count, NO_LABEL))

    def __getitem__(self, at: ndarray) -> "Diagnosis":
        return Diagnosis(*(column[at] for column in vars(self).values()))


class Standing(NamedTuple):
    """Totals over the samples, once a round's critic has scored them."""

    untrusted: int
    flagged: int  # by this critic, and free to be selected
    treated: int  # in earlier rounds, and not flagged now
    energy: float  # Σ‖δ‖², for pixels in [0, 1]


def quota(rho: float, candidates: int) -> int:
    """⌊ρn⌋, safe from the rounding that makes 0.29 × 100 fall short of 29."""
    return int(rho * candidates + 1e-9)


class Critic(ABC):
    """An instance is the result of one round's training."""

    gives_verdict: ClassVar[bool]  # with findings, on all of a set's claims. Mendata's do not

    @classmethod
    @abstractmethod
    def fit(
        cls, population: Population, previous: Self | None, inputs: CriticInputs, round: int
    ) -> tuple[Self, Round]: ...

    @staticmethod
    def decide(
        rounds: Sequence[Round], standing: Standing, inputs: CriticInputs
    ) -> tuple[int, Stop | None]:
        """How many samples the last of these rounds selects, and why no more follow, if so."""
        config, flagged = inputs.config, standing.flagged
        rounds[-1].flagged = flagged
        regardless = quota(config.strength, standing.untrusted) if len(rounds) == 1 else 0
        ceiling = quota(config.selection.rho, standing.untrusted)
        if flagged > max(0, ceiling - standing.treated, regardless):
            return flagged, "ceiling"
        return max(flagged, regardless), None if flagged else "nothing left"

    @abstractmethod
    def score(self, samples: Samples) -> ndarray:
        """Higher is more suspect."""

    @abstractmethod
    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        """h, the 1-Lipschitz function that the gradient step lowers."""

    @abstractmethod
    def to_arrays(self) -> Arrays: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays) -> Self: ...

    def for_next_aspect(self, has_other_claims: bool, has_other_images: bool) -> "Critic":
        """What of it still holds, once the set is taken another way."""
        return self

    def cohorts(self, table: Table) -> tuple[ndarray, int]:
        """Whom a remedy compares each sample with, as a number, and how many numbers there are."""
        return table.labels, table.classes

    def has_wrong_labels(self, labels: ndarray) -> ndarray:
        """For each of these cohorts, whether its newest finding's labels are certainly wrong."""
        return np.zeros(len(labels), bool)

    def still_marked(self, samples: Samples, findings: ndarray, traces: bool) -> ndarray:
        """Whether these treated samples still bear their findings' marks, or `traces` of them."""
        return np.zeros(len(samples), bool)

    def barely_helped(self, before: Samples, after: Samples, findings: ndarray) -> ndarray:
        """Whether their treatment has left most of their findings' marks."""
        return np.zeros(len(before), bool)

    def is_poisoned_reference(self, samples: Samples) -> ndarray:
        """Whether these reference samples are to be treated after all, being poison themselves."""
        return np.zeros(len(samples), bool)

    def suspecting(self, numbers: Sequence[int]) -> "Critic | None":
        """A critic that flags these suspicious groups, as if they were findings."""
        return None

    def diagnose(self, samples: Samples) -> Diagnosis:
        return Diagnosis.blank(len(samples))

    def scores(self, table: Table) -> ndarray:
        scores = np.zeros(len(table), np.float32)
        for at in table.chunks():
            scores[at] = self.score(table[at])
        return scores
