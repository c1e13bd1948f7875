"""Bytes to upright RGB pixels, and changed pixels back to a PNG that keeps the original's look."""

import io
import struct
import warnings
import zlib
from contextlib import suppress

import numpy as np
from PIL import Image

from mendata_ray.data.depth import changed, colour_png, deep_values, to_levels

# Content decides the format, and some of Pillow's other readers start outside programs.
FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "GIF", "TIFF", "PPM")
EXTENSIONS = frozenset(
    ["png", "jpg", "jpeg", "jpe", "jfif", "webp", "bmp", "gif", "tif", "tiff", "ppm", "pgm", "pbm"]
)
# These are reported as undecodable, rather than passed over as stray files.
UNSUPPORTED = frozenset(["heic", "heif", "avif", "jxl", "jp2"])
_SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"II*\0", b"MM\0*")
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_ORIENTATION = 0x0112
_T = Image.Transpose
_TO_UPRIGHT = {
    2: _T.FLIP_LEFT_RIGHT,
    3: _T.ROTATE_180,
    4: _T.FLIP_TOP_BOTTOM,
    5: _T.TRANSPOSE,
    6: _T.ROTATE_270,
    7: _T.TRANSVERSE,
    8: _T.ROTATE_90,
}
_UNDO = {_T.ROTATE_90: _T.ROTATE_270, _T.ROTATE_270: _T.ROTATE_90}


class BadSample(Exception):
    """One sample cannot be used. The reader adds where it is."""


def is_image_name(name: str) -> bool:
    extension = name.rpartition(".")[2].lower()
    return extension in EXTENSIONS or extension in UNSUPPORTED


def looks_like_image(head: bytes) -> bool:
    return head.startswith(_SIGNATURES) or head[8:12] == b"WEBP"


def lift_pillow_limit() -> None:
    """For a process of our own: `data.max_pixels` is the limit, and odd metadata is not news."""
    Image.MAX_IMAGE_PIXELS = None
    warnings.filterwarnings("ignore", module="PIL")


def _open(data: bytes, max_pixels: int) -> tuple[Image.Image, Image.Transpose | None]:
    try:
        image = Image.open(io.BytesIO(data), formats=FORMATS)
        if image.width * image.height > max_pixels:
            size = f"{image.width}×{image.height}"
            raise BadSample(f"its image is {size}, more than `data.max_pixels` ({max_pixels:,})")
        image.load()
    except (BadSample, MemoryError):
        raise
    except Image.UnidentifiedImageError:
        raise BadSample(f"its image is none of {', '.join(FORMATS)}") from None
    except Exception as error:  # Pillow's readers raise many types
        raise BadSample(f"its image cannot be decoded ({error})") from None
    if image.mode == "F":
        raise BadSample("its image has floating-point pixels, whose range is unknown")
    if image.mode == "I" and not all(0 <= x < 2**16 for x in np.ravel(image.getextrema())):
        raise BadSample("its pixels are negative or past 16 bits, so their range is unknown")
    try:
        orientation = image.getexif().get(_ORIENTATION, 1) if "exif" in image.info else 1
        return image, _TO_UPRIGHT.get(orientation)
    except Exception:  # viewers ignore broken metadata too
        return image, None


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
        image = (image.convert("RGBA") if image.mode == "P" else image).convert("RGB")
    return np.frombuffer(image.tobytes(), np.uint8).reshape(image.height, -1, 3)


def decode(data: bytes, max_pixels: int) -> np.ndarray:
    """(height, width, 3) read-only bytes, as a viewer would turn them."""
    if (image := _bare_png(data, max_pixels)) is not None:
        return _rgb(image)
    image, turn = _open(data, max_pixels)
    if (deep := deep_values(image, data)) is not None:
        image = Image.fromarray(to_levels(deep))
    return _rgb(image if turn is None else image.transpose(turn))


def encode_like(original: bytes, pixels: np.ndarray, max_pixels: int) -> bytes:
    """A PNG of `pixels` with the original's orientation tag, alpha, greyness, depth and profile."""
    source, turn = _open(original, max_pixels)
    image = Image.fromarray(pixels)
    if turn is not None:
        image = image.transpose(_UNDO.get(turn, turn))
    if (deep := deep_values(source, original)) is not None:
        deep = changed(deep, np.asarray(image))
        if deep.ndim == 3:
            return colour_png(deep, original)
        image = Image.fromarray(deep)
    else:
        if source.mode in ("1", "L", "LA"):
            image = Image.fromarray(np.asarray(image).mean(2).round().astype(np.uint8))
        if source.has_transparency_data:
            image.putalpha(source.convert("RGBA").getchannel("A"))
    profile = None if source.mode in ("CMYK", "LAB") else source.info.get("icc_profile")
    return encode(image, icc_profile=profile, exif=source.info.get("exif"))


def encode(image: Image.Image, **metadata: bytes | None) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3, **metadata)
    return buffer.getvalue()
