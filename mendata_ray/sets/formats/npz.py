"""NumPy's .npz archives, and images that are arrays. Nothing is unpickled."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.sets.formats.archives import whole
from mendata_ray.sets.formats.compression import check_inflation
from mendata_ray.storage.doorway import Storage

CHANNELS = (1, 3, 4)


class Shape(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@contextmanager
def opened(url: str, name: str, storage: Storage, config: DataConfig) -> Iterator[zipfile.ZipFile]:
    with whole(name), storage.open_seekable(url) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                inflated = sum(member.file_size for member in archive.infolist())
                check_inflation(inflated, file.seek(0, 2), config.max_inflation)
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
            raise InputError(
                f"{name} is damaged or is not an archive of NumPy arrays: {error}. "
                "Fetch or save it again, or leave it out of the sources."
            ) from None


def shapes(archive: zipfile.ZipFile) -> dict[str, Shape]:
    """Of each array, from its header alone."""
    found = {}
    for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
        with archive.open(member) as file:
            is_short = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0
                if is_short
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read(file)
        if not dtype.hasobject and np.prod(shape, dtype=float) * dtype.itemsize > member.file_size:
            raise ValueError(f"`{member.filename}` is shorter than its header says")
        found[member.filename.removesuffix(".npy")] = Shape(shape, dtype)
    return found


def load(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def as_cell(value: np.ndarray) -> Any:
    """A plain value or a list. A mask, or any other array of several axes, becomes a .npy file."""
    if value.ndim < 2:
        is_bytes = value.dtype.kind == "S"
        return (np.char.decode(value, errors="surrogateescape") if is_bytes else value).tolist()
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    return buffer.getvalue()


def as_image(pixels: np.ndarray, channels_lead: bool = False) -> Image.Image:
    """`channels_lead` decides where both the first and the last axis could be the channels."""
    if _has_channels_first(pixels, channels_lead):
        pixels = pixels.transpose(1, 2, 0)
    if pixels.ndim == 3 and pixels.shape[2] == 1:
        pixels = pixels[..., 0]
    if pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,), (4,)) or not pixels.size:
        raise ValueError(f"shape {pixels.shape} is not an image")
    if not (pixels.min() >= 0 and pixels.max() <= _top(pixels)):
        raise ValueError(
            f"its values run from {pixels.min():g} to {pixels.max():g}, but floats must lie in "
            "[0, 1] and integers in [0, 255]; leave out any normalisation"
        )
    return Image.fromarray((pixels * (255 / _top(pixels))).round().astype(np.uint8))


def row_like(old: np.ndarray, png: bytes) -> np.ndarray:
    """The reverse of `as_image`, for a retouched picture."""
    pixels = np.atleast_3d(np.asarray(Image.open(io.BytesIO(png), formats=["PNG"])))
    pixels = pixels.transpose(2, 0, 1) if _has_channels_first(old, False) else pixels
    scaled = pixels.reshape(old.shape) * (_top(old) / 255)
    return (scaled if old.dtype.kind == "f" else scaled.round()).astype(old.dtype)


def _has_channels_first(pixels: np.ndarray, channels_lead: bool) -> bool:
    if pixels.ndim != 3 or pixels.shape[0] not in CHANNELS:
        return False
    return channels_lead or pixels.shape[2] not in CHANNELS


def _top(pixels: np.ndarray) -> int:
    return 1 if pixels.dtype.kind in "fb" else 255
