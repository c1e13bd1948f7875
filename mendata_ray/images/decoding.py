"""From an image's stored bytes to RGB pixels, in both of the ways that loaders show them."""

import io
import struct
import warnings
import zlib
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from mendata_ray.images import png
from mendata_ray.images.depth import deep_values, to_levels

# Content decides the format, and some of Pillow's other readers start outside programs.
FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "AVIF", "HEIF")
EXTENSIONS = {
    *("png", "jpg", "jpeg", "jpe", "jfif", "webp", "bmp", "gif", "tif", "tiff", "ppm", "pgm"),
    *("pbm", "avif", "heic", "heif"),
    *("jxl", "jp2"),  # these are reported as undecodable, rather than passed over as stray files
}
_SIGNATURES = {b"\x89PNG": "png", b"\xff\xd8\xff": "jpg", b"GIF8": "gif"}
_SIGNATURES |= dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tif")
_BRANDS = {b"WEBP": "webp", b"avif": "avif", b"heic": "heic", b"heix": "heic", b"mif1": "heif"}
_JPEG_END = b"\xff\xd9"
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_UNDONE_BY = {6: 8, 8: 6}  # every other orientation undoes itself


class BadSample(Exception):
    """One sample cannot be used. The reader adds where it is."""


class Opened(NamedTuple):
    file: Image.Image  # as Pillow read it, with its format and metadata
    orientation: int = 1  # as Exif numbers them
    flaw: str | None = None  # what was wrong with it, though it could be read
    deep: np.ndarray | None = None  # its values, if they have more than 8 bits
    white: int = 255  # among those

    def stored(self) -> Image.Image:
        """Not turned upright. Pillow does turn a TIFF as it reads it."""
        if self.file.format != "TIFF" or self.orientation == 1:
            return self.file
        return self.file.transpose(_TO_UPRIGHT[_UNDONE_BY.get(self.orientation, self.orientation)])

    def plain(self) -> np.ndarray:
        """(height, width, 3) read-only bytes, as ImageFolder and WebDataset's decoder give them."""
        if self.deep is not None:
            return _rgb(Image.fromarray(to_levels(self.deep, self.white)))
        return _rgb(self.stored())

    def viewed(self, plain: np.ndarray) -> np.ndarray | None:
        """Upright and on white, as viewers and some loaders show it. None if that is the same."""
        alpha = self.stored().convert("RGBA").getchannel("A") if self.is_translucent else None
        if alpha is None and self.orientation == 1:
            return None
        image = Image.fromarray(plain)
        if alpha is not None:
            image = Image.composite(image, Image.new("RGB", image.size, "white"), alpha)
        turn = _TO_UPRIGHT.get(self.orientation)
        return _rgb(image if turn is None else image.transpose(turn))

    @property
    def is_translucent(self) -> bool:
        has_alpha = self.file.has_transparency_data
        return has_alpha and np.asarray(self.file.convert("RGBA"))[..., 3].min() < 255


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


def _orientation(image: Image.Image) -> int:
    with suppress(Exception):  # viewers ignore broken metadata too
        if image.format == "TIFF" or "exif" in image.info or "xmp" in image.info:
            stated = image.getexif().get(ExifTags.Base.Orientation)
            return int(stated) if stated in _TO_UPRIGHT else 1
    return 1


def _load(data: bytes, max_pixels: int) -> Opened:
    try:
        image = Image.open(io.BytesIO(data), formats=_formats())
        if image.width * image.height > max_pixels:
            size = f"{image.width}×{image.height}"
            raise BadSample(f"its image is {size}, more than `data.max_pixels` ({max_pixels:,})")
        # A TIFF forgets its orientation as it is read, and a PNG may state it after its pixels.
        before = _orientation(image) if image.format == "TIFF" else None
        image.load()
        return Opened(image, before or _orientation(image), None, *deep_values(image, data))
    except (BadSample, MemoryError):
        raise
    except Image.UnidentifiedImageError:
        if extension_of(data) in ("heic", "heif") and "HEIF" not in _formats():
            raise BadSample("its image is HEIC, which needs the `heic` extra") from None
        if extension_of(data) == "tif":
            raise BadSample("its TIFF is damaged, or has channels that cannot be read") from None
        what = f"is none of {', '.join(_formats())}" if data else "is an empty file"
        raise BadSample(f"its image {what}") from None
    except Exception as error:  # Pillow's readers raise many types
        raise BadSample(f"its image cannot be decoded ({error})") from None


def _mended(data: bytes, max_pixels: int) -> Opened | None:
    """An image that Pillow refuses although all its pixels are there."""
    with suppress(BadSample):
        if extension_of(data) == "png":
            lighter = _load(png.without(data, png.TEXT | {b"iCCP"}), max_pixels)
            return lighter._replace(flaw="its metadata is too large for Pillow's defaults")
        if extension_of(data) == "jpg":
            # A decoder makes up whatever is missing. If filler changes nothing, nothing is.
            plain, *filled = (
                _load(data + filler * 64 + _JPEG_END, max_pixels)
                for filler in (b"", b"\xaa", b"\x6d")
            )
            if all(plain.file.tobytes() == other.file.tobytes() for other in filled):
                return plain._replace(flaw="its JPEG lacks the end marker")
    return None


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
            image = Image.frombytes("RGB", (width, height), data[41 : 41 + size], "zip", "RGB")
            image.format = "PNG"
            return image
    return None


def open_image(data: bytes, max_pixels: int) -> Opened:
    if (image := _bare_png(data, max_pixels)) is not None:
        return Opened(image)
    try:
        return _load(data, max_pixels)
    except BadSample:
        if (mended := _mended(data, max_pixels)) is None:
            raise
        return mended


def _rgb(image: Image.Image) -> np.ndarray:
    if image.mode != "RGB":
        between = {"P": "RGBA", "La": "LA"}.get(image.mode)
        image = (image.convert(between) if between else image).convert("RGB")
    return np.frombuffer(image.tobytes(), np.uint8).reshape(image.height, -1, 3)


def decode(data: bytes, max_pixels: int) -> np.ndarray:
    return open_image(data, max_pixels).plain()
