"""Features held in less memory, and read back as float32.

Each row is packed by itself, so what is read depends on the image alone.
"""

from collections.abc import Sequence
from itertools import pairwise, starmap

import numpy as np
import torch
from numpy import ndarray


class Packed:
    """Like an (n, d) array, indexed by rows: float16, but bytes for the `coarse` stretches.

    Each of those has a scale of its own.
    """

    def __init__(self, rows: int, width: int, coarse: Sequence[slice]) -> None:
        self.shape = (rows, width)
        bounds = sorted({0, width, *(x for own in coarse for x in (own.start, own.stop))})
        self._fine, self._coarse = [], []
        for columns in starmap(slice, pairwise(bounds)):
            shape = (rows, columns.stop - columns.start)
            if columns in coarse:
                self._coarse.append((columns, np.empty(shape, np.int8), np.empty((rows, 1), "f")))
            else:
                self._fine.append((columns, np.empty(shape, np.float16)))

    def __getitem__(self, at: ndarray | slice) -> ndarray:
        count = len(range(self.shape[0])[at]) if isinstance(at, slice) else len(at)
        features = np.empty((count, self.shape[1]), np.float32)
        for columns, values in self._fine:  # torch converts float16 many times as fast as numpy
            torch.from_numpy(features)[:, columns] = torch.from_numpy(values[at])
        for columns, levels, scales in self._coarse:
            np.multiply(levels[at], scales[at], out=features[:, columns])
        return features

    def __setitem__(self, at: ndarray | slice, features: ndarray) -> None:
        for columns, values in self._fine:
            values[at] = torch.from_numpy(features[:, columns]).half().numpy()
        for columns, levels, scales in self._coarse:
            scale = np.abs(features[:, columns]).max(1, keepdims=True).clip(1e-9) / 127
            levels[at], scales[at] = (features[:, columns] / scale).round(), scale
