"""Images of more than 8 bits.

Sensors of 10, 12 or 14 bits are mostly stored in 16 without being scaled up. Read as 16 bits they
would be all but black, and so would any mark on them. So each image's depth is taken from its
bright values. The very brightest have no say, or one hot pixel would hide the picture.
"""

import io
from importlib.util import find_spec

import numpy as np
import tifffile
from numpy import ndarray
from PIL import Image
from PIL.TiffImagePlugin import BITSPERSAMPLE, TiffImageFile

from mendata_ray.images import png

DEPTHS = (8, 10, 12, 14, 16)
BRIGHT = 0.99  # the share of an image's values that its depth must hold
_DEEP_COLOUR = {b"\x10\x02": "RGB", b"\x10\x04": "LA", b"\x10\x06": "RGBA"}  # by a PNG's header


def deep_values(image: Image.Image, data: bytes) -> tuple[ndarray | None, int]:
    """(height, width, channels) values as they are stored, and that of white. None for 8 bits.

    A second or fourth channel is alpha.
    """
    if image.mode == "F":
        raise ValueError("it has floating-point pixels, whose range is unknown")
    if image.mode == "I" and not all(0 <= x < 2**16 for x in np.ravel(image.getextrema())):
        raise ValueError("its pixels are negative or past 16 bits, so their range is unknown")
    if (values := _values(image, data)) is None:
        return None, 255
    values = np.atleast_3d(values)
    bright = np.quantile(_colours(values), BRIGHT, method="higher")
    return values, next(2**bits - 1 for bits in DEPTHS if bright < 2**bits)


def _values(image: Image.Image, data: bytes) -> ndarray | None:
    if isinstance(image, TiffImageFile) and image.tag_v2.get(BITSPERSAMPLE, (1,))[0] > 8:
        return _of_tiff(image, data) if image.mode != "CMYK" else None
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.format == "PPM" and image.mode == "RGB":
        _, _, start, arguments = Image.open(io.BytesIO(data), formats=["PPM"]).tile[0]
        if data.startswith(b"P6") and arguments == ("RGB", 2**16 - 1):
            shape = (image.height, image.width, 3)
            return np.frombuffer(data, ">u2", np.prod(shape), start).reshape(shape)
    if image.format != "PNG" or (mode := _DEEP_COLOUR.get(data[24:26])) is None:
        return None
    # Pillow keeps only each value's high byte. Told that the bytes are swapped, it keeps the low,
    # and told that two values are four bytes, it keeps both.
    again = Image.open(io.BytesIO(png.without(data, png.METADATA)), formats=["PNG"])
    layout = "RGBA" if mode == "LA" else f"{mode};16L"
    again.tile = [tile._replace(args=layout) for tile in again.tile]
    if mode == "LA":
        return np.asarray(again).view(">u2").astype(np.uint16)
    return np.asarray(image).astype(np.uint16) << 8 | np.asarray(again)


def _of_tiff(image: Image.Image, data: bytes) -> ndarray:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        if page.compression in tifffile.TIFF.DECOMPRESSORS and page.bitspersample % 8 == 0:
            values = page.asarray(maxworkers=1)
            return np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values
        if image.mode.startswith("I") and page.tags.valueof("Orientation", 1) == 1:
            return np.asarray(image).astype(np.uint16)
    cure = "" if find_spec("imagecodecs") else ", without the `tiff` extra"
    raise ValueError(f"its compression cannot be read at its depth{cure}")


def _colours(values: ndarray) -> ndarray:
    return values[..., : 1 if values.shape[2] < 3 else 3]


def to_levels(values: ndarray, white: int) -> ndarray:
    """Grey or RGB bytes."""
    levels = (_colours(values) / np.float32(white / 255)).round().clip(0, 255).astype(np.uint8)
    return levels[..., 0] if levels.shape[2] == 1 else levels


def changed(values: ndarray, white: int, levels: ndarray) -> ndarray:
    """`values`, moved as far as these RGB `levels` lie from theirs. The finer bits are kept."""
    result, colours = values.copy(), _colours(values)
    wanted = levels.astype(np.float32) if colours.shape[2] == 3 else levels.mean(2)
    step = np.atleast_3d(wanted - to_levels(values, white)) * white / 255
    top = min(white, np.iinfo(values.dtype).max)
    _colours(result)[:] = (colours + step).round().clip(0, np.maximum(colours, top))
    return result
