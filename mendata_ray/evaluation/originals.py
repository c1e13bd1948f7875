"""Images that a victim sees shrunk, while attacks and the purifier work on the files themselves.

The files lie end to end in one file of the store, and are read one at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.training import Labelled, to_bytes
from mendata_ray.images.decoding import decode
from mendata_ray.images.encoding import Unfaithful, encode, encode_like
from mendata_ray.storage.doorway import Storage

READ_AT_ONCE = 16
Change = Callable[[Tensor], Tensor]  # of (n, 3, height, width) floats in grey levels


def shrunk(pixels: np.ndarray, side: int) -> Tensor:
    """By plain averages, which undo `enlarged` exactly."""
    small = Image.fromarray(pixels).resize((side, side), Image.Resampling.BOX)
    return torch.from_numpy(np.array(small)).permute(2, 0, 1)


def enlarged(pattern: Tensor, like: Tensor) -> Tensor:
    """A pattern drawn in the victim's pixels, stretched over images of another size."""
    return F.interpolate(pattern, like.shape[2:], mode="nearest-exact")


@dataclass(frozen=True)
class Originals:
    storage: Storage
    url: str
    max_pixels: int
    replaced: dict[int, bytes] = field(default_factory=dict)  # by where the stored file starts

    def read(self, spans: Tensor) -> Iterator[bytes]:
        """The files at these (start, size) places."""

        def fetch(part: Tensor) -> list[bytes]:
            files = []
            with self.storage.open_seekable(self.url) as stored:
                for start, size in part.tolist():
                    stored.seek(start)
                    files.append(self.replaced.get(start) or stored.read(size))
            return files

        for part in spans.split(READ_AT_ONCE):
            yield from self.storage.retrying(self.url, partial(fetch, part))


@dataclass(frozen=True)
class Shrunk(Labelled):
    """A set whose `images` are small copies. `spans` says where each one's file is."""

    originals: Originals
    spans: Tensor

    def __getitem__(self, rows: Tensor | slice) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("images", "labels", "spans")}
        return replace(self, **parts)

    def files(self) -> Iterator[bytes]:
        return self.originals.read(self.spans)

    def small_copy(self, file: bytes) -> Tensor:
        return shrunk(decode(file, self.originals.max_pixels), self.images.shape[-1])

    def edited(self, changes: Sequence[Change]) -> Iterator[bytes]:
        """Each file after its change, in its own codec, as a careful attacker would save it."""
        limit = self.originals.max_pixels
        for file, change in zip(self.files(), changes, strict=True):
            image = torch.from_numpy(decode(file, limit).copy()).permute(2, 0, 1)
            (changed,) = to_bytes(change(image[None].float()))
            pixels = changed.permute(1, 2, 0).numpy()
            try:
                yield encode_like(file, pixels, limit, lossless=False)
            except Unfaithful:
                yield encode(Image.fromarray(pixels))

    def with_files(self, rows: Tensor, files: Sequence[bytes]) -> Self:
        """Other files for these rows, whose small copies are in place already."""
        new = dict(zip(self.spans[rows, 0].tolist(), files, strict=True))
        originals = replace(self.originals, replaced=self.originals.replaced | new)
        return replace(self, originals=originals)


def at_own_size(data: Labelled) -> Tensor:
    """(1, 3, height, width): the first image."""
    if not isinstance(data, Shrunk):
        return data.images[:1]
    pixels = decode(next(data.files()), data.originals.max_pixels)
    return torch.from_numpy(pixels.copy()).permute(2, 0, 1)[None]


def packed(files: Sequence[bytes]) -> dict[str, Tensor]:
    data = np.frombuffer(bytearray().join(files), np.uint8)
    return {"files": torch.from_numpy(data), "file_sizes": torch.tensor(list(map(len, files)))}


def unpacked(tensors: dict[str, Tensor]) -> list[bytes] | None:
    """Takes what `packed` gave out of `tensors`, if it is there."""
    if "files" not in tensors:
        return None
    data, ends = tensors.pop("files").numpy(), tensors.pop("file_sizes").cumsum(0).tolist()
    return [data[start:end].tobytes() for start, end in pairwise([0, *ends])]
