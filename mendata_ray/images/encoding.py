"""Changed pixels, stored as the original was, or not at all.

Loaders expect every sample in one format, and a codec, palette or depth that only the treated
images had would be a mark on their class.
"""

import io
from typing import Any

import numpy as np
import tifffile
from numpy import ndarray
from PIL import Image, ImageFile, JpegImagePlugin, PngImagePlugin

from mendata_ray.images import png
from mendata_ray.images.decoding import Opened, open_image
from mendata_ray.images.depth import changed

QUALITY = 90  # of a lossy WebP, which does not record its own
_MODES = {  # that each format can be written in again
    "PNG": ("L", "LA", "RGB", "RGBA", "I;16"),
    "JPEG": ("L", "RGB"),
    "WEBP": ("RGB", "RGBA"),
    "BMP": ("L", "RGB"),
    "PPM": ("L", "RGB"),
    "TIFF": ("L", "LA", "RGB", "RGBA", "I", "I;16", "I;16B"),
}
_METADATA = ("icc_profile", "exif", "xmp", "dpi", "comment")
_EXACT_COMPRESSIONS = (1, 5, 8, 32773, 32946, 34925, 50000)  # none, LZW, deflate and their like
_POINTERS = (330, 34665, 34853)  # a TIFF's sub-images, Exif data and GPS data


class Unfaithful(Exception):
    """The image could not be written back as it was. The message says what would be lost."""


def encode(image: Image.Image, format: str = "PNG", **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, format, **options, **({"compress_level": 3} if format == "PNG" else {}))
    return buffer.getvalue()


def encode_like(original: bytes, pixels: ndarray, max_pixels: int, lossless: bool) -> bytes:
    """RGB `pixels`, lying as stored, in the original's format. If `lossless`, as a PNG."""
    source = open_image(original, max_pixels)
    format = "PNG" if lossless else source.file.format or ""
    if getattr(source.file, "is_animated", False):
        raise Unfaithful("its other frames")
    try:
        data = _encoded(source, original, pixels, format)
        written = open_image(data, max_pixels)
    except (Unfaithful, MemoryError):
        raise
    except Exception as error:  # Pillow's writers raise many types
        raise Unfaithful(f"its coding or metadata ({error})") from None
    if written.orientation != source.orientation or written.white != source.white:
        raise Unfaithful("its orientation or depth")
    return data


def _encoded(source: Opened, original: bytes, pixels: ndarray, format: str) -> bytes:
    file = source.file
    if file.mode not in _MODES.get(format, ()) or "transparency" in file.info:
        raise Unfaithful(f"its coding, as {file.format} of the mode {file.mode}")
    if source.deep is not None:
        values = changed(source.deep, source.white, pixels)
    else:
        values = np.atleast_3d(np.array(source.stored()))
        if values.shape[2] < 3:
            values[..., 0] = pixels.mean(2).round()
        else:
            values[..., :3] = pixels
    if format == "TIFF":
        return tiff_like(original, values)
    if source.deep is not None and values.shape[2] > 1:
        raise Unfaithful("its depth")
    image = Image.fromarray(values[..., 0] if values.shape[2] == 1 else values)
    if format == file.format == "PNG":
        return png.with_metadata(encode(image), original)
    metadata = {name: file.info[name] for name in _METADATA if file.info.get(name)}
    return encode(image, format, **metadata, **_coding(file, original, format, metadata))


def _coding(file: Image.Image, original: bytes, format: str, metadata: dict[str, Any]) -> Any:
    if format == "PNG":
        text = PngImagePlugin.PngInfo()
        for name, key in (("xmp", "XML:com.adobe.xmp"), ("comment", "Comment")):
            if name in metadata:
                text.add_itxt(key, metadata[name])
        return {"pnginfo": text}
    if isinstance(file, JpegImagePlugin.JpegImageFile):
        # A progressive JPEG must fit a buffer whose size Pillow guesses, and only a global sets.
        room = len(original) + 12 * (file.width + 16) * (file.height + 16)
        ImageFile.MAXBLOCK = min(max(ImageFile.MAXBLOCK, room), 2**31 - 1)
        return {
            "qtables": file.quantization,
            "subsampling": max(JpegImagePlugin.get_sampling(file), 0),
            "progressive": "progressive" in file.info,
        }
    # `exact` keeps the colours under transparent pixels.
    webp = {"quality": QUALITY, "lossless": b"VP8L" in original, "exact": True}
    return webp if format == "WEBP" else {}


def tiff_like(original: bytes, values: ndarray) -> bytes:
    """One page of (height, width, channels) `values`, with the tags of the original's first."""
    with tifffile.TiffFile(io.BytesIO(original)) as file:
        page, buffer = file.pages.first, io.BytesIO()
        is_plain = page.photometric in (1, 2) and page.compression in _EXACT_COMPRESSIONS
        is_whole = (page.samplesperpixel, page.dtype) == (values.shape[2], values.dtype)
        if not (is_plain and is_whole) or 1 in page.extrasamples:
            raise Unfaithful("its channels or their coding")
        if any(tag in page.tags for tag in _POINTERS):
            raise Unfaithful("its sub-images or Exif data")
        kept = (tag for tag in page.tags.values() if tag.code not in tifffile.TIFF.TAG_FILTERED)
        tifffile.imwrite(
            buffer,
            values[..., 0] if values.shape[2] == 1 else values,
            byteorder=file.byteorder,
            photometric=page.photometric,
            extrasamples=page.extrasamples,
            compression=None if page.compression == 1 else "zlib",
            resolution=page.resolution,
            resolutionunit=page.resolutionunit,
            extratags=[tag.astuple() for tag in kept],
            metadata=None,
            software=False,
        )
    return buffer.getvalue()
