"""What a test is given, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.variety import Variety
from mendata_ray.method.records import Attack, Claims, Verdict
from mendata_ray.method.search.proposals import BOTH, FAINT, SHARP, SMALLEST_CLASS, Count

NOTABLE = 0.01  # an uncorrected p-value from which a group is worth a person's look


@dataclass(frozen=True)
class Candidate:
    """A proposal, or a class's misfits, counted over every sample."""

    label: int  # its class, or MARGINAL
    look: str  # in which it stands out most, or MISFITS
    size: int
    reference: int  # members that are in the reference
    expected: float  # as many as would be by chance
    chosen: Count
    held_out: Count
    half: int = BOTH  # that chose it
    separation: float = 0.0
    enrichment: float = 1.0
    distinct: float = 1.0  # the share of members that are no copies, relative to classmates
    variety: Variety | None = None
    by_look: dict[str, float] = field(default_factory=dict)  # its separation in each alone
    lean: float = 1.0  # how many times as common its like is in one class as in the others
    fit: float | None = None  # how often members show their label, relative to their classmates
    within: tuple[int, ...] = ()  # the candidates across classes that hold most of its members
    allowed_misfits: float | None = None  # of a word's pairs, by how hard it is to see
    may_be_named: bool = False  # its word is no common one, and so may be the name of its mark
    named: float = 0.0  # the share of members, beyond the usual, that name a look such as a sketch

    @property
    def is_alike(self) -> bool:
        return self.variety is not None and self.variety.is_alike

    @property
    def is_varied(self) -> bool:
        return self.variety is not None and self.variety.is_varied

    @property
    def is_subtype(self) -> bool:
        """One thing with no sharp mark, as green apples are. No count can tell it from poison."""
        return self.variety is not None and not self.is_varied and self.separation < SHARP

    @property
    def is_most_of_class(self) -> bool:
        return 2 * self.chosen.members > self.chosen.among

    @property
    def is_mixed(self) -> bool:
        return self.variety is not None and self.variety.is_mixed


@dataclass(frozen=True)
class Context:
    """The set in which the candidates were found."""

    counts: ndarray  # (2, classes): untrusted and reference samples
    comparable: bool  # the user gave the reference, and it came the same way as the rest
    significance: float
    unlabelled: int | None = None  # the class of the samples that have no label
    usual_misfits: float | None = None  # an ordinary class's share; None if no label can be read
    telling: dict[str, float] = field(default_factory=dict)  # by look: see claims/meaning.py
    white: tuple[str, ...] = ()  # the looks in which only shared pixels show
    claims: Claims = "classes"  # with any others, `counts` is by word or tag
    samples: ndarray | None = None  # then (2,): untrusted and reference samples

    @property
    def sides(self) -> tuple[int, int]:
        untrusted, trusted = self.counts.sum(1) if self.samples is None else self.samples
        return int(untrusted), int(trusted)

    def part_of(self, label: int) -> float:
        """Of the error that is allowed to all classes. Most words are rare, so those go by size."""
        if self.claims == "classes":
            return 1 / self.classes
        return float(self.counts[:, label].sum() / self.counts.sum()) / 2  # each has two tests

    def shares_pixels(self, group: Candidate) -> bool:
        return any(group.by_look.get(look, 0) >= FAINT for look in self.white)

    def has_clear_mark(self, group: Candidate) -> bool:
        """Without one, a group under a word or a tag may be any of its many honest subtypes."""
        is_many_things = bool(group.chosen.strays)  # only a tag's check can tell
        return group.separation >= (FAINT if is_many_things else SHARP) or self.shares_pixels(group)

    @property
    def classes(self) -> int:
        return int(np.count_nonzero(self.counts.sum(0)))

    @property
    def typical_class(self) -> int:
        """The size of the median image's class; 0 unless it can be searched against others."""
        sizes = self.counts.sum(0)
        if self.claims == "captions":  # an attacker picks a subject, and those are rare words
            return min(int(sizes.max(initial=0)), max(200, sum(self.sides) // 1000))
        searched = np.sort(
            sizes[(sizes >= SMALLEST_CLASS) & (np.arange(len(sizes)) != self.unlabelled)]
        )
        if len(searched) < 2 or 2 * searched.sum() < sizes.sum():
            return 0
        return int(searched[searched.cumsum().searchsorted(searched.sum() / 2)])


@dataclass(frozen=True)
class Test(ABC):
    context: Context
    verdict: ClassVar[Verdict]

    @abstractmethod
    def claims(self, groups: Sequence[Candidate]) -> ndarray:
        """Each group's part of this test's error, together at most 1. Blind to what is tested."""

    @abstractmethod
    def tail(self, group: Candidate) -> float:
        """How often an honest group would look at least this bad."""

    @abstractmethod
    def reach(self, error: float) -> dict[Attack, int | None]:
        """The size from which it finds each kind of attack on a typical class, if it has one."""


class HeldOutTest(Test):
    """The half that chose a group says how much to bet on it, and the other half decides."""

    @abstractmethod
    def tail_of(self, group: Candidate, count: Count) -> float:
        """1 for a group that this test is not for."""

    def excuses(self, group: Candidate) -> bool:
        """Nothing is bet on such a group, so at most it is suspicious."""
        return group.is_subtype

    def tail(self, group: Candidate) -> float:
        return self.tail_of(group, group.held_out)

    def claims(self, groups: Sequence[Candidate]) -> ndarray:
        claims = np.zeros(len(groups))
        for half in (0, 1):
            at = [i for i, own in enumerate(groups) if own.half == half and not self.excuses(own)]
            bets = np.log([self.tail_of(groups[i], groups[i].chosen) + 1e-300 for i in at]) ** 2
            claims[at] = bets / max(bets.sum(), 1e-12) / 2
        return claims


def fewest(is_found: Callable[[int], bool], most: int) -> int | None:
    """The smallest size, up to `most`. In fewer than a smallest class, a search finds no group."""
    size = SMALLEST_CLASS
    while size <= most and not is_found(size):
        size += 1 + size // 20
    return size if size <= most else None
