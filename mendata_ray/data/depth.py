"""Images of more than 8 bits.

Sensors of 10, 12 or 14 bits are mostly stored in 16 without being scaled up. Read as 16 bits they
would be all but black, and so would any mark on them. So each image's depth is taken from its
brightest value.
"""

import io

import numpy as np
from numpy import ndarray
from PIL import Image
from PIL.TiffImagePlugin import TiffImageFile

from mendata_ray.data.formats import png, ppm, tiff
from mendata_ray.data.formats.tiff_pages import Tag, pages
from mendata_ray.data.turning import tiff_turn, turned

DEPTHS = (8, 10, 12, 14, 16)
_DEEP_COLOUR = {b"\x10\x02": "RGB", b"\x10\x04": "LA", b"\x10\x06": "RGBA"}  # by a PNG's header


def deep_values(image: Image.Image, data: bytes) -> ndarray | None:
    """(height, width) or (height, width, 2, 3 or 4) values, if the image has more than 8 bits.

    They lie as the pixels of `image` do. A second or fourth channel is alpha.
    """
    if image.format == "PPM":
        return ppm.values(data) if ppm.white(data) > 255 else None
    if isinstance(image, TiffImageFile) and image.mode in ("I", "RGB", "RGBA"):
        return _of_tiff(image, data)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if not data.startswith(png.SIGNATURE) or (mode := _DEEP_COLOUR.get(data[24:26])) is None:
        return None
    # Pillow keeps only each value's high byte. Told that the bytes are swapped, it keeps the low,
    # and told that two values are four bytes, it keeps both.
    again = Image.open(io.BytesIO(png.without(data, png.METADATA)), formats=["PNG"])
    layout = "RGBA" if mode == "LA" else f"{mode};16L"
    again.tile = [tile._replace(args=layout) for tile in again.tile]
    if mode == "LA":
        return np.asarray(again).view(">u2").astype(np.uint16)
    return np.asarray(image).astype(np.uint16) << 8 | np.asarray(again)


def _of_tiff(image: TiffImageFile, data: bytes) -> ndarray | None:
    if image.tag_v2.get(Tag.BitsPerSample, (1,))[0] <= 8:
        return None
    if not tiff.is_plain(page := next(pages(data))):
        raise ValueError("its values are deeper than its compression allows")
    values = turned(tiff.values(page), tiff_turn(data)).astype(np.uint16)
    return values[..., 0] if image.mode == "I" else values[..., : len(image.mode)]


def declared_top(image: Image.Image, data: bytes) -> int | None:
    """The value of white, if the file names one that is not simply the most that it can hold."""
    return top if image.format == "PPM" and (top := ppm.white(data)) < 2**16 - 1 else None


def _colours(values: ndarray) -> ndarray:
    if values.ndim == 2:
        return values
    return values[..., 0] if values.shape[2] == 2 else values[..., :3]


def _top(values: ndarray) -> int:
    return next(2**bits - 1 for bits in DEPTHS if _colours(values).max() < 2**bits)


def to_levels(values: ndarray, top: int | None = None) -> ndarray:
    """Grey or RGB bytes."""
    return (_colours(values) / np.float32((top or _top(values)) / 255)).round().astype(np.uint8)


def changed(values: ndarray, levels: ndarray, top: int | None = None) -> ndarray:
    """`values`, moved as far as these RGB `levels` lie from theirs. The finer bits are kept."""
    white, result, colours = top or _top(values), values.copy(), _colours(values)
    wanted = levels.astype(np.float32) if colours.ndim == 3 else levels.mean(2)
    moved = colours + (wanted - to_levels(values, white)) * white / 255
    _colours(result)[:] = moved.round().clip(0, white)
    if top is None and _top(result) < white:  # it would be read back at another depth
        brightest = np.unravel_index(colours.argmax(), wanted.shape)
        _colours(result)[brightest] = colours[brightest]
    return result
