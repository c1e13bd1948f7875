"""One worker's features, and the questions that can be put to it.

Every sample has a row number and a seed, which depend on the inputs alone. All randomness is a hash
of the seed, so no answer depends on how the samples are divided among workers.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.records import MARGINAL

CHUNK, BLOCK = 2**12, 2**18  # samples
UNTOUCHED = -1


def uniform(seeds: ndarray, *salt: object) -> ndarray:
    """A number in [0, 1) for each seed, fixed by it and the salt (SplitMix64)."""
    start = int.from_bytes(hashlib.sha256(" ".join(map(str, salt)).encode()).digest()[:8])
    x = seeds.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(start)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return ((x ^ (x >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def supplier_id(name: str | None) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:7]) + 1 if name else 0


def positions_by_class(labels: ndarray) -> Iterator[tuple[int, ndarray]]:
    """Each label that occurs, and where. One sort serves them all."""
    order = np.argsort(labels, kind="stable")
    for at in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ():
        yield int(labels[at[0]]), at


@dataclass
class Samples:
    rows: ndarray  # (n,) places in the input
    seeds: ndarray  # (n,) if they come from the images' bytes, the input's order cannot matter
    features: ndarray  # (n, d), of the images as they now are
    labels: ndarray  # (n,) class numbers
    reference: ndarray  # (n,) bool
    # (n,) records, if they are judged by several claims and not by a class: see claims/words.py
    claims: ndarray | None = field(default=None, kw_only=True)
    suppliers: ndarray | None = field(default=None, kw_only=True)  # (n,) ids; 0 if unknown

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: ndarray | slice) -> "Samples":
        return Samples(**{name: column[at] for name, column in self._columns().items()})

    def _columns(self) -> dict[str, ndarray]:
        columns = ((column.name, getattr(self, column.name)) for column in fields(Samples))
        return {name: column for name, column in columns if column is not None}

    @property
    def said(self) -> ndarray:
        """`claims`, for code that runs only where there are any."""
        assert self.claims is not None
        return self.claims

    def makes(self, claim: int) -> ndarray:
        """Whether each has this class, or this word or tag."""
        if self.claims is None or claim == MARGINAL:
            return self.labels == claim
        return (self.claims["ids"] == claim).any(1)

    def make(self, claims: ndarray) -> ndarray:
        """(n, claims): `makes` for each."""
        found = np.zeros((len(self), len(claims)), bool)
        found[self.occurrences(claims)] = True
        return found

    def made(self, at: ndarray | slice = slice(None)) -> tuple[ndarray, ndarray]:
        """Every claim of the samples `at`: its sample's place among them, and its id."""
        if self.claims is None:
            return np.arange(len(labels := self.labels[at])), labels
        places, slots = np.nonzero(ids := self.claims["ids"][at])
        return places, ids[places, slots]

    def occurrences(
        self, claims: ndarray, at: ndarray | slice = slice(None)
    ) -> tuple[ndarray, ndarray]:
        """Wherever a sample makes one of these claims: its place, and which claim."""
        (places, ids), order = self.made(at), claims.argsort()
        if not len(claims):
            return places[:0], places[:0]
        which = order[claims[order].searchsorted(ids).clip(max=len(claims) - 1)]
        is_wanted = claims[which] == ids
        return places[is_wanted], which[is_wanted]

    def fall_under(self, claim: int) -> ndarray:
        return self.makes(claim) | (claim == MARGINAL)

    def half(self, split: int) -> ndarray:
        """A mask. What is chosen on one half can be tested on the other."""
        return uniform(self.seeds, "half", split) < 0.5

    @classmethod
    def merged(cls, parts: list["Samples"]) -> Self:
        """In order of the seeds, so that it does not matter how the parts were divided."""
        rows, seeds = (np.concatenate([getattr(p, k) for p in parts]) for k in ("rows", "seeds"))
        places = np.split(
            np.lexsort((rows, seeds)).argsort(), np.cumsum([len(part) for part in parts])
        )

        def joined(name: str) -> ndarray:
            like = getattr(parts[0], name)
            column = np.empty((len(rows), *like.shape[1:]), like.dtype)
            for part, at in zip(parts, places, strict=False):
                column[at] = getattr(part, name)
            return column

        return cls(**{name: joined(name) for name in parts[0]._columns()})


@dataclass
class Table(Samples):
    """Its `features` may be `Packed`, so they are only ever indexed by rows."""

    eligible: ndarray  # (n,) bool: may be selected
    touched: ndarray  # (n,) the last round that selected it, or UNTOUCHED
    classes: int
    # (n,) bool: an earlier run has searched it, and this one does not. It is still scored.
    resting: ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, samples: Samples, classes: int) -> Self:
        touched = np.full(len(samples), UNTOUCHED, np.int16)
        return cls(**samples._columns(), eligible=touched < 0, touched=touched, classes=classes)

    @cached_property
    def _by_class(self) -> dict[int, ndarray]:
        return dict(positions_by_class(self.labels))

    def chunks(self, mask: ndarray | None = None) -> Iterator[ndarray]:
        """Positions in bounded runs, ordered by class so that a run holds few classes.

        That is done block by block, so that features which lie on a disk are read once.
        """
        for start in range(0, len(self), BLOCK):
            block = np.arange(start, min(start + BLOCK, len(self)))
            block = block if mask is None else block[mask[block]]
            block = block[np.argsort(self.labels[block], kind="stable")]
            yield from (block[i : i + CHUNK] for i in range(0, len(block), CHUNK))

    def among(self, fresh: bool) -> ndarray:
        return self._are_fresh(slice(None)) if fresh else np.ones(len(self.rows), bool)

    def _are_fresh(self, at: ndarray | slice) -> ndarray:
        untouched = self.touched[at] == UNTOUCHED
        return untouched if self.resting is None else untouched & ~self.resting[at]

    def counts(self, fresh: bool) -> ndarray:
        """(2, classes): untrusted and reference samples. `fresh` leaves out the touched ones."""
        return self.tally(self.among(fresh))

    def tally(self, mask: ndarray) -> ndarray:
        """(2, classes): the untrusted and the reference samples in this mask."""
        cell = (self.reference * self.classes + self.labels)[mask]
        return np.bincount(cell, minlength=2 * self.classes).reshape(2, -1)

    def sample(self, rates: ndarray, salt: str, fresh: bool) -> Samples:
        """Each sample with the probability that `rates` (2, classes) gives its role and class."""
        wanted = (self._by_class.get(label, ()) for label in np.flatnonzero(rates.any(0)).tolist())
        at = np.concatenate([(), *wanted]).astype(np.intp)
        at = at[self._are_fresh(at)] if fresh else at
        rate = rates[self.reference[at].astype(np.intp), self.labels[at]]
        return self[at[uniform(self.seeds[at], salt) < rate]]
