"""Further pictures in an image's file. They are not examined, so they are not handed on.

Those are its other frames or pages, the second picture of a camera's JPEG, and a thumbnail that
is not simply the image made small. They are removed without a change to the image's own pixels.
"""

import io
import struct
import zlib
from contextlib import suppress
from typing import Literal

import numpy as np
from PIL import ExifTags, Image

from mendata_ray.images import png
from mendata_ray.images.decoding import BadSample, Opened, decode, open_image
from mendata_ray.images.encoding import Unfaithful, encode, tiff_like

Surplus = Literal["frames", "preview"]
COMPARED, ALIKE = (32, 32), 24  # at this size, a true thumbnail is within these grey levels
_THUMBNAIL_AT, _THUMBNAIL_BYTES = 0x201, 0x202  # Exif tags
_LARGEST_THUMBNAIL = 2**22  # pixels


def surplus_of(image: Opened, pixels: np.ndarray) -> Surplus | None:
    try:
        if getattr(image.file, "is_animated", False):
            return "preview" if image.file.format == "MPO" else "frames"
    except Exception:  # a later frame is damaged, which some other loader might overlook
        return "frames"
    if thumbnail := _thumbnail(image.file):
        with suppress(BadSample):
            both = (Image.fromarray(x) for x in (pixels, decode(thumbnail, _LARGEST_THUMBNAIL)))
            own, other = (np.asarray(x.resize(COMPARED, Image.Resampling.BOX), int) for x in both)
            return "preview" if np.abs(own - other).max() > ALIKE else None
        return "preview"
    return None


def _thumbnail(file: Image.Image) -> bytes:
    with suppress(Exception):  # viewers ignore broken metadata too
        exif, tags = file.info["exif"], file.getexif().get_ifd(ExifTags.IFD.IFD1)
        return exif.removeprefix(b"Exif\0\0")[tags[_THUMBNAIL_AT] :][: tags[_THUMBNAIL_BYTES]]
    return b""


def alone(data: bytes, max_pixels: int) -> bytes:
    """The file with its first picture and no other, not even a true thumbnail."""
    image = open_image(data, max_pixels)
    try:
        if getattr(image.file, "is_animated", False):
            data = _first_frame(image, data)
        if _thumbnail(image.file):
            data = _without_thumbnail(image.file, data)
        written = open_image(data, max_pixels)
        is_same = np.array_equal(written.plain(), pixels := image.plain())
        if is_same and not surplus_of(written, pixels) and not _thumbnail(written.file):
            return data
    except MemoryError:
        raise
    except Exception as error:  # Pillow's writers raise many types
        raise Unfaithful(f"its first picture alone ({error})") from None
    raise Unfaithful("its first picture alone")


def _first_frame(image: Opened, data: bytes) -> bytes:
    file = image.file
    if file.format == "PNG":
        return png.without(data, png.ANIMATION)
    if file.format == "MPO":  # its index of pictures becomes a segment that nothing reads
        size = Image.open(io.BytesIO(data)).mpinfo[0xB002][0]["Size"]  # type: ignore[attr-defined]
        return data[:size].replace(b"MPF\0", bytes(4), 1)
    if file.format == "TIFF":
        values = np.asarray(image.stored()) if image.deep is None else image.deep
        return tiff_like(data, np.atleast_3d(values))
    metadata = {name: file.info[name] for name in ("exif", "icc_profile") if name in file.info}
    return encode(file, file.format or "", lossless=True, exact=True, **metadata)


def _without_thumbnail(file: Image.Image, data: bytes) -> bytes:
    """It is blanked where it stands, so that no other metadata has to move."""
    old, thumbnail = file.info["exif"].removeprefix(b"Exif\0\0"), _thumbnail(file)
    new = bytearray(old.replace(thumbnail, bytes(len(thumbnail))))
    order = "<" if old.startswith(b"II") else ">"
    (first,) = struct.unpack_from(f"{order}I", old, 4)
    (tags,) = struct.unpack_from(f"{order}H", old, first)
    struct.pack_into("I", new, first + 2 + 12 * tags, 0)  # the link to the thumbnail's directory
    if file.format == "PNG":
        old, new = (x + zlib.crc32(b"eXIf" + x).to_bytes(4) for x in (old, new))
    return data.replace(old, new)
