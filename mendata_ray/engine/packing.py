"""Features held in less space, and read back as float32.

Each row is packed by itself, so what is read depends on the image alone.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray


def record_of(width: int, coarse: Sequence[slice]) -> np.dtype:
    """One image's features: float16, but bytes with a scale for each of the `coarse` stretches."""
    bounds = sorted({0, width, *(x for own in coarse for x in (own.start, own.stop))})
    fields: list[Any] = []
    for start, stop in pairwise(bounds):
        is_coarse = slice(start, stop) in coarse
        fields.append((f"values {start}", np.int8 if is_coarse else np.float16, (stop - start,)))
        if is_coarse:
            fields.append((f"scale {start}", np.float32, (1,)))
    return np.dtype(fields, align=True)


class Packed:
    """Like an (n, d) array, indexed by rows."""

    def __init__(self, records: ndarray) -> None:
        self.records = records
        self.shape = (len(records), max(columns.stop for columns, *_ in self._stretches(records)))

    @classmethod
    def of(cls, features: ndarray, coarse: Sequence[slice]) -> Self:
        packed = cls(np.zeros(len(features), record_of(features.shape[1], coarse)))
        packed[:] = features
        return packed

    @staticmethod
    def _stretches(records: ndarray) -> Iterator[tuple[slice, ndarray, ndarray | None]]:
        names, start = records.dtype.names or (), 0
        while f"values {start}" in names:
            values = records[f"values {start}"]
            scales = records[f"scale {start}"] if f"scale {start}" in names else None
            yield slice(start, start := start + values.shape[1]), values, scales

    def __getitem__(self, at: ndarray | slice) -> ndarray:
        count = len(range(self.shape[0])[at]) if isinstance(at, slice) else len(at)
        features = np.empty((count, self.shape[1]), np.float32)
        for columns, values, scales in self._stretches(self.records):
            if scales is None:  # torch converts float16 many times as fast as numpy
                torch.from_numpy(features)[:, columns] = torch.from_numpy(values[at])
            else:
                np.multiply(values[at], scales[at], out=features[:, columns])
        return features

    def __setitem__(self, at: ndarray | slice, features: ndarray) -> None:
        for columns, values, scales in self._stretches(self.records):
            if scales is None:
                values[at] = torch.from_numpy(features[:, columns]).half().numpy()
            else:
                scale = np.abs(features[:, columns]).max(1, keepdims=True).clip(1e-9) / 127
                values[at], scales[at] = (features[:, columns] / scale).round(), scale
