"""What a test is given, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from mendata_ray.method.portrait import Portrait
from mendata_ray.method.records import DOUBTFUL, GROWN, MISFITS, Attack, Verdict
from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.proposals import SMALLEST_CLASS

ALIKE = 0.65  # the variety below which members are pictures of one thing
SWAMPING = 20.0  # the separation from which a mark can hide from a network what images show
NOTABLE = 0.01  # an uncorrected p-value from which a group is worth a person's look


@dataclass(frozen=True)
class Candidate:
    """A group that was found without knowing which samples are the reference."""

    label: int  # its class, or MARGINAL
    look: str
    size: int
    reference: int  # members that are in the reference
    expected: float  # as many as would be by chance
    separation: float
    enrichment: float
    portrait: Portrait
    borrowed: bool = False  # it is one class's part of a group across classes
    lean: float = 1.0  # how many times as common its like is in one class as in the others
    fit: float | None = None  # how often members show their label, relative to their classmates
    within: tuple[int, ...] = ()  # the candidates across classes that hold most of its members
    usual: float = 0.0  # the ordinary share of misfits, if it is misfits; else of doubtful images

    @property
    def has_look(self) -> bool:
        """Whether it was found by its look, and so with no regard to its labels being right."""
        return self.look not in (MISFITS, DOUBTFUL, GROWN)

    @property
    def is_alike(self) -> bool:
        seen = self.portrait
        if self.separation >= SWAMPING and seen.sketch_variety >= ALIKE:
            return False
        return seen.variety is not None and seen.variety < ALIKE


class Legibility(NamedTuple):
    """How well the recogniser reads this set, in shares of its labels."""

    doubtful: float
    misfits: float
    caught: float  # of wrong labels: those that it would find doubtful


@dataclass(frozen=True)
class Context:
    """The set in which the candidates were found."""

    counts: ndarray  # (2, classes): untrusted and reference samples
    comparable: bool  # the user gave the reference, and it came the same way as the rest
    significance: float
    unlabelled: int | None = None  # the class of the samples that have no label
    legibility: Legibility | None = None  # None if no label can be read
    copies: float = 0.0  # the share of the images that nearly repeat another

    @property
    def classes(self) -> int:
        return int(np.count_nonzero(self.counts.sum(0)))

    @property
    def typical_class(self) -> int:
        """The size of the median image's class; 0 unless it can be searched against others."""
        sizes = self.counts.sum(0)
        searched = np.sort(
            sizes[(sizes >= SMALLEST_CLASS) & (np.arange(len(sizes)) != self.unlabelled)]
        )
        if len(searched) < 2 or 2 * searched.sum() < sizes.sum():
            return 0
        return int(searched[searched.cumsum().searchsorted(searched.sum() / 2)])


class Evidence(NamedTuple):
    verdict: Verdict
    p_value: float | None = None


@dataclass(frozen=True)
class Test(ABC):
    context: Context
    groups: Sequence[Candidate]  # all of them
    share: ClassVar[float] = 0.0  # of the allowed error
    finds: ClassVar[Attack]

    @abstractmethod
    def judge(self) -> list[Evidence]:
        """For each group."""

    @abstractmethod
    def smallest(self) -> int | None:
        """The fewest poisons that it could find in a typical class, if any number would do."""


class CountingTest(Test):
    """A test with a p-value. Its share of the error is divided among the groups in advance."""

    verdict: ClassVar[Verdict]

    @abstractmethod
    def claims(self) -> ndarray:
        """Each group's part of the share, together at most 1. Not to depend on what is tested."""

    @abstractmethod
    def tail(self, group: Candidate) -> float:
        """How often an honest group would look at least this bad."""

    def is_notable(self, group: Candidate, tail: float) -> bool:
        return tail <= NOTABLE

    def judge(self) -> list[Evidence]:
        claims = self.share * self.claims()
        return [self._judge(*pair) for pair in zip(self.groups, claims.tolist(), strict=True)]

    def _judge(self, group: Candidate, allowance: float) -> Evidence:
        if not allowance:
            return Evidence("none")
        tail = self.tail(group)
        if (p_value := min(1.0, tail / allowance)) <= self.context.significance:
            return Evidence(self.verdict, p_value)
        return Evidence("suspicious" if self.is_notable(group, tail) else "none", p_value)

    def fewest(self, tail: Callable[[int], float], among: int, most: int) -> int | None:
        """The smallest size, up to `most`, whose `tail` passes as one `among` so many groups."""
        allowed, size = self.context.significance * self.share / max(among, 1), SMALLEST_GROUP
        while size <= most:
            if tail(size) <= allowed:
                return size
            size += 1 + size // 20
        return None


def evenly(eligible: Sequence[bool]) -> ndarray:
    return np.array(eligible, bool) / max(sum(eligible), 1)
