"""What a test is given, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence.tails import at_most, at_most_across
from mendata_ray.method.records import MARGINAL, Verdict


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
    lean: float = 1.0  # how many times as common its like is in one class as in the others
    fit: float | None = None  # how often members show their label, relative to their classmates
    variety: float | None = None  # of what its members show; 1 is that of a whole class
    within: tuple[int, ...] = ()  # the candidates across classes that hold most of its members
    usual: float = 0.0  # for misfits: their share of an ordinary class


@dataclass(frozen=True)
class Context:
    """The set in which the candidates were found."""

    counts: ndarray  # (2, classes): untrusted and reference samples
    trusted: bool  # the user gave the reference
    comparable: bool  # and it came the same way as the rest

    def chance_of_so_few(self, group: Candidate) -> float:
        """Of finding no more reference samples in the group, were they scattered at random."""
        if group.label == MARGINAL:
            return at_most_across(group.reference, group.size, group.expected)
        in_class = self.counts[:, group.label]
        return at_most(group.reference, group.size, int(in_class[1]), int(in_class.sum()))


class Evidence(NamedTuple):
    verdict: Verdict
    p_value: float | None = None


@dataclass(frozen=True)
class Test(ABC):
    context: Context
    groups: Sequence[Candidate]  # all of them

    def claims(self) -> ndarray:
        """Each group's claim on the allowed error. They must not depend on what is tested."""
        return np.zeros(len(self.groups))

    @abstractmethod
    def judge(self, group: Candidate, allowance: float, significance: float) -> Evidence:
        """`allowance` is the part of the allowed error that this test has for this group."""
