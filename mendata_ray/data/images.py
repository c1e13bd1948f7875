"""From an image's stored bytes to upright RGB pixels."""

import io
import struct
import warnings
import zlib
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from PIL import Image

from mendata_ray.data.depth import declared_top, deep_values, to_levels
from mendata_ray.data.formats import png
from mendata_ray.data.turning import turn_of

# Content decides the format, and some of Pillow's other readers start outside programs.
FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "AVIF", "HEIF")
EXTENSIONS = {
    *("png", "jpg", "jpeg", "jpe", "jfif", "webp", "bmp", "gif", "tif", "tiff", "ppm", "pgm"),
    *("pbm", "avif", "heic", "heif"),
    *("jxl", "jp2"),  # these are reported as undecodable, rather than passed over as stray files
}
_SIGNATURES = {
    b"\x89PNG": "png",
    b"\xff\xd8\xff": "jpg",
    b"GIF8": "gif",
    b"II*\0": "tif",
    b"MM\0*": "tif",
    b"II+\0": "tif",
    b"MM\0+": "tif",
}
_BRANDS = {b"WEBP": "webp", b"avif": "avif", b"heic": "heic", b"heix": "heic", b"mif1": "heif"}
_JPEG_END = b"\xff\xd9"
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"


class BadSample(Exception):
    """One sample cannot be used. The reader adds where it is."""


class Opened(NamedTuple):
    image: Image.Image
    turn: Image.Transpose | None  # that sets it upright
    flaw: str | None  # what was wrong with it, though it could be read


def is_image_name(name: str) -> bool:
    return name.rpartition(".")[2].lower() in EXTENSIONS


def extension_of(data: bytes) -> str | None:
    """By content; None if it does not look like an image."""
    found = (name for start, name in _SIGNATURES.items() if data.startswith(start))
    return next(found, None) or _BRANDS.get(data[8:12])


def lift_pillow_limit() -> None:
    """For a process of our own: `data.max_pixels` is the limit, and odd metadata is not news."""
    Image.MAX_IMAGE_PIXELS = None
    warnings.filterwarnings("ignore", module="PIL")


@cache
def _formats() -> list[str]:
    if find_spec("pillow_heif"):
        import pillow_heif

        pillow_heif.register_heif_opener()
    Image.init()
    return [name for name in FORMATS if name in Image.OPEN]


def _load(data: bytes, max_pixels: int) -> Image.Image:
    try:
        image = Image.open(io.BytesIO(data), formats=_formats())
        if image.width * image.height > max_pixels:
            size = f"{image.width}×{image.height}"
            raise BadSample(f"its image is {size}, more than `data.max_pixels` ({max_pixels:,})")
        image.load()
    except (BadSample, MemoryError):
        raise
    except Image.UnidentifiedImageError:
        if extension_of(data) in ("heic", "heif") and "HEIF" not in _formats():
            raise BadSample("its image is HEIC, which needs the `heic` extra") from None
        if extension_of(data) == "tif":
            raise BadSample(
                "its TIFF is damaged, or has channels that Pillow cannot read"
            ) from None
        what = f"is none of {', '.join(_formats())}" if data else "is an empty file"
        raise BadSample(f"its image {what}") from None
    except Exception as error:  # Pillow's readers raise many types
        raise BadSample(f"its image cannot be decoded ({error})") from None
    return image


def _mended(data: bytes, max_pixels: int) -> tuple[Image.Image, str] | None:
    """An image that Pillow refuses although all its pixels are there, and what is wrong."""
    with suppress(BadSample):
        if extension_of(data) == "png":
            lighter = png.without(data, png.TEXT | {b"iCCP"})
            return _load(lighter, max_pixels), "its metadata is too large for Pillow's defaults"
        if extension_of(data) == "jpg":
            # A decoder makes up whatever is missing. If filler changes nothing, nothing is.
            plain, *filled = (
                _load(data + filler * 64 + _JPEG_END, max_pixels)
                for filler in (b"", b"\xaa", b"\x6d")
            )
            if all(plain.tobytes() == other.tobytes() for other in filled):
                return plain, "its JPEG lacks the end marker"
    return None


def open_image(data: bytes, max_pixels: int) -> Opened:
    try:
        image, flaw = _load(data, max_pixels), None
    except BadSample:
        if (mended := _mended(data, max_pixels)) is None:
            raise
        image, flaw = mended
    if image.mode == "F":
        raise BadSample("its image has floating-point pixels, whose range is unknown")
    if image.mode == "I" and not all(0 <= x < 2**16 for x in np.ravel(image.getextrema())):
        raise BadSample("its pixels are negative or past 16 bits, so their range is unknown")
    turn = turn_of(image) if "exif" in image.info or "xmp" in image.info else None
    return Opened(image, turn, flaw)


def _bare_png(data: bytes, max_pixels: int) -> Image.Image | None:
    """An 8-bit RGB PNG of one data chunk and nothing else, handed straight to Pillow's decoder.

    For such small files, `Image.open` takes longer than decoding does.
    """
    if not data.startswith(_PNG_START) or len(data) < 57:
        return None
    width, height, kind, checksum, size, chunk = struct.unpack_from(">II5sII4s", data, 16)
    bare = (kind, chunk, size) == (b"\x08\x02\0\0\0", b"IDAT", len(data) - 57)
    if bare and checksum == zlib.crc32(data[12:29]) and 0 < width * height <= max_pixels:
        with suppress(ValueError):  # the ordinary path will say what is wrong
            return Image.frombytes("RGB", (width, height), data[41 : 41 + size], "zip", "RGB")
    return None


def _rgb(image: Image.Image) -> np.ndarray:
    if image.mode != "RGB":
        between = {"P": "RGBA", "La": "LA"}.get(image.mode)
        image = (image.convert(between) if between else image).convert("RGB")
    return np.frombuffer(image.tobytes(), np.uint8).reshape(image.height, -1, 3)


def examine(data: bytes, max_pixels: int) -> tuple[np.ndarray, str | None]:
    """What `decode` gives, and any flaw that it overlooked."""
    if (image := _bare_png(data, max_pixels)) is not None:
        return _rgb(image), None
    image, turn, flaw = open_image(data, max_pixels)
    try:
        deep = deep_values(image, data)
    except MemoryError:
        raise
    except Exception as error:  # a damaged tag may hold anything
        raise BadSample(f"its image cannot be decoded ({error})") from None
    if deep is not None:
        image = Image.fromarray(to_levels(deep, declared_top(image, data)))
    return _rgb(image if turn is None else image.transpose(turn)), flaw


def decode(data: bytes, max_pixels: int) -> np.ndarray:
    """(height, width, 3) read-only bytes, as a viewer would turn them."""
    return examine(data, max_pixels)[0]
