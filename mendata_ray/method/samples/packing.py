"""Features held in less memory, and read back as float32.

Each row is packed by itself, so what is read depends on the image alone.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray


class Packed:
    """Like an (n, d) array, indexed by rows: float16, and then bytes for the `coarse` columns.

    Those are stretches that follow each other and end the row. Each has a scale of its own.
    """

    def __init__(self, rows: int, coarse: Sequence[int]) -> None:
        """`coarse` holds the stretches' bounds."""
        self.shape = (rows, coarse[-1])
        self._fine = np.empty((rows, coarse[0]), np.float16)
        self._coarse = [
            (slice(start, stop), np.empty((rows, stop - start), np.int8), np.empty((rows, 1), "f"))
            for start, stop in pairwise(coarse)
        ]

    def __getitem__(self, at: ndarray | slice) -> ndarray:
        fine = self._fine[at]
        features = np.empty((len(fine), self.shape[1]), np.float32)
        # torch converts float16 many times as fast as numpy.
        torch.from_numpy(features)[:, : fine.shape[1]] = torch.from_numpy(fine)
        for columns, levels, scales in self._coarse:
            np.multiply(levels[at], scales[at], out=features[:, columns])
        return features

    def __setitem__(self, at: ndarray | slice, features: ndarray) -> None:
        self._fine[at] = torch.from_numpy(features[:, : self._fine.shape[1]]).half().numpy()
        for columns, levels, scales in self._coarse:
            scale = np.abs(features[:, columns]).max(1, keepdims=True).clip(1e-9) / 127
            levels[at], scales[at] = (features[:, columns] / scale).round(), scale
