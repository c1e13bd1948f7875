"""Images on their way to a device, in batches large enough to keep it busy.

Decoded images are large, so they are condensed a few at a time, and wait for their batch like that.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.views.base import View
from mendata_ray.method.views.extraction import by_shape, joined

WAITING_IMAGES, WAITING_PIXELS = 512, 2**22  # decoded
DEVICE_BYTES = 2**25  # condensed. Some 400 photographs, or 512 small images, make a batch
AHEAD = 1  # batches that the device may owe while the next is decoded
Groups = list[list[ndarray]]  # condensed images: for each shape, the parts that a view takes


@dataclass(frozen=True)
class Outlet:
    """`submit` starts on some groups, and returns a function that waits for their features."""

    view: View
    submit: Callable[[Groups], Callable[[], ndarray]]
    is_device: bool


class Feed:
    def __init__(self, outlet: Outlet) -> None:
        self.outlet = outlet
        self._decoded: list[ndarray] = []
        self._condensed: list[tuple[Tensor, ...]] = []
        self._places: list[int] = []  # of the condensed images, in the order in which they came
        self._pixels = self._bytes = 0
        self._owed: deque[tuple[Callable[[], ndarray], ndarray]] = deque()

    def add(self, image: ndarray) -> Iterator[ndarray]:
        """Yields the features of earlier images, in order, as they become due."""
        self._decoded.append(image)
        self._pixels += image.size // 3
        is_full = len(self._places) + len(self._decoded) == WAITING_IMAGES
        if is_full or self._pixels >= WAITING_PIXELS:
            self._condense()
            if is_full or self._bytes >= DEVICE_BYTES or not self.outlet.is_device:
                self._submit()
                yield from self._collect(AHEAD)

    def finish(self) -> Iterator[ndarray]:
        self._condense()
        if self._places:
            self._submit()
        yield from self._collect(0)

    @torch.no_grad()
    def _condense(self) -> None:
        images, before = self._decoded, len(self._places)
        for alike in by_shape(image.shape for image in images):
            stack = torch.from_numpy(np.stack([images[i] for i in alike])).permute(0, 3, 1, 2)
            self._condensed.append(parts := self.outlet.view.condense(stack))
            self._places += [before + i for i in alike]
            self._bytes += sum(part.nbytes for part in parts)
        self._decoded, self._pixels = [], 0

    def _submit(self) -> None:
        groups, order = joined(self._condensed)
        waiting = self.outlet.submit([[part.numpy() for part in parts] for parts in groups])
        self._owed.append((waiting, np.array(self._places)[order.numpy()].argsort()))
        self._condensed, self._places, self._bytes = [], [], 0

    def _collect(self, leaving: int) -> Iterator[ndarray]:
        while len(self._owed) > leaving:
            waiting, order = self._owed.popleft()
            yield waiting()[order]
