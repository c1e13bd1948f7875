"""Images of more than 8 bits.

Sensors of 10, 12 or 14 bits are mostly stored in 16 without being scaled up. Read as 16 bits they
would be all but black, and so would any mark on them. So each image's depth is taken from its
brightest value.
"""

import io

import numpy as np
from numpy import ndarray
from PIL import Image

from mendata_ray.data.formats import png

DEPTHS = (8, 10, 12, 14, 16)
_DEEP_COLOUR = {b"\x10\x02": "RGB", b"\x10\x06": "RGBA"}  # by a PNG's depth and colour type


def deep_values(image: Image.Image, data: bytes) -> ndarray | None:
    """(height, width) or (height, width, 3 or 4) values, if the image has more than 8 bits."""
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if not data.startswith(png.SIGNATURE) or (mode := _DEEP_COLOUR.get(data[24:26])) is None:
        return None
    # Pillow keeps only each value's high byte. Told that the bytes are swapped, it keeps the low.
    low = Image.open(io.BytesIO(png.without(data, png.METADATA)), formats=["PNG"])
    low.tile = [tile._replace(args=f"{mode};16L") for tile in low.tile]
    return np.asarray(image).astype(np.uint16) << 8 | np.asarray(low)


def _colours(values: ndarray) -> ndarray:
    return values[..., :3] if values.ndim == 3 else values


def _top(values: ndarray) -> int:
    return next(2**bits - 1 for bits in DEPTHS if _colours(values).max() < 2**bits)


def to_levels(values: ndarray) -> ndarray:
    """Grey or RGB bytes."""
    return (_colours(values) / np.float32(_top(values) / 255)).round().astype(np.uint8)


def changed(values: ndarray, levels: ndarray) -> ndarray:
    """`values`, moved as far as these RGB `levels` lie from theirs. The finer bits are kept."""
    top, result = _top(values), values.copy()
    wanted = levels.astype(np.float32) if values.ndim == 3 else levels.mean(2)
    moved = _colours(values) + (wanted - to_levels(values)) * top / 255
    _colours(result)[:] = moved.round().clip(0, top)
    if _top(result) < top:  # it would be read back at another depth
        brightest = np.unravel_index(_colours(values).argmax(), wanted.shape)
        result[brightest] = values[brightest]
    return result
