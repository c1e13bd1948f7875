"""Millions of small records, in a few bytes each."""

import pickle
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar, overload

import numpy as np

T = TypeVar("T")
BLOCK = 1024  # records


class Compact(Sequence[T]):
    """A sequence that is kept compressed, and opened a block at a time."""

    def __init__(self, records: Iterable[T]) -> None:
        self._blocks: list[bytes] = []
        self._length, records = 0, iter(records)
        while block := tuple(islice(records, BLOCK)):
            self._blocks.append(zlib.compress(pickle.dumps(block), 1))
            self._length += len(block)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[T]:
        for block in self._blocks:
            yield from _opened(block)

    @overload
    def __getitem__(self, at: int) -> T: ...
    @overload
    def __getitem__(self, at: slice) -> "Compact[T]": ...
    def __getitem__(self, at: int | slice) -> Any:
        places = range(self._length)[at]
        if isinstance(places, range):
            return Compact(map(self.__getitem__, places))
        return _opened(self._blocks[places // BLOCK])[places % BLOCK]


@lru_cache(4)
def _opened(block: bytes) -> Any:
    return pickle.loads(zlib.decompress(block))


def kept_like(original: Sequence[Any], records: Iterable[T]) -> Sequence[T]:
    return Compact(records) if isinstance(original, Compact) else tuple(records)


def repeated_hashes(names: Iterable[str]) -> set[int]:
    """A name whose `hash` is not among these occurs only once. One that is may still do so."""
    hashes = np.fromiter(map(hash, names), np.int64)
    hashes.sort()
    return set(np.unique(hashes[1:][hashes[1:] == hashes[:-1]]).tolist())
