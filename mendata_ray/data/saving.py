"""Pillow's encoders, set to code an image as its original was coded."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import numpy as np
from PIL import Image, ImageFile, JpegImagePlugin, PngImagePlugin

from mendata_ray.data.formats import headers
from mendata_ray.data.turning import ORIENTATION, turn_of

QUALITY = 90  # for lossy formats that do not record their own
_METADATA = ("icc_profile", "exif", "xmp", "dpi", "comment")
_NCLX = ("color_primaries", "transfer_characteristics")
_BUFFER, _USUAL_ROOM = threading.Lock(), ImageFile.MAXBLOCK


def encode(image: Image.Image, format: str = "PNG", **options: Any) -> bytes:
    buffer = io.BytesIO()
    with _room_for(image, options) if format == "JPEG" else nullcontext():
        image.save(buffer, format, **options, **({"compress_level": 3} if format == "PNG" else {}))
    return buffer.getvalue()


@contextmanager
def _room_for(image: Image.Image, options: dict[str, Any]) -> Iterator[None]:
    """A JPEG's metadata, and all of a progressive one, must fit a buffer whose size Pillow guesses.

    The only way to enlarge it is a global.
    """
    room = 2**12 + 2 * sum(len(x) for x in options.values() if isinstance(x, bytes))
    if options.get("progressive") or options.get("optimize"):
        room += 4 * len(image.getbands()) * (image.width + 16) * (image.height + 16)
    if room <= _USUAL_ROOM:
        yield
        return
    with _BUFFER:
        usual, ImageFile.MAXBLOCK = ImageFile.MAXBLOCK, min(room, 2**31 - 1)
        try:
            yield
        finally:
            ImageFile.MAXBLOCK = usual


def save_like(source: Image.Image, original: bytes, image: Image.Image, format: str) -> bytes:
    options = _coding(source, original, format)
    if format == "GIF" and image.has_transparency_data:
        image, options = _with_clear_index(image), {"transparency": 255}
    metadata = _metadata(source, format)
    try:
        data = _encode_with(image, format, options, metadata)
    except Exception:  # perhaps for metadata that can be read, but not written
        if not (lost := unwritable(source, format)):
            raise
        metadata = {k: v for k, v in metadata.items() if k not in lost}
        if "exif" not in metadata and turn_of(source) is not None:
            exif = Image.Exif()
            exif[ORIENTATION] = source.getexif()[ORIENTATION]
            metadata["exif"] = exif.tobytes()
        data = _encode_with(image, format, options, metadata)
    return headers.bmp_with_alpha(data) if (format, image.mode) == ("BMP", "RGBA") else data


def unwritable(source: Image.Image, format: str) -> list[str]:
    """The names of those parts of its metadata that this format will not take."""
    metadata = _metadata(source, format)
    lost = list(metadata)
    for name, value in metadata.items():
        with suppress(Exception):  # Pillow's writers raise many types
            _encode_with(Image.new("RGB", (16, 16)), format, {}, {name: value})
            lost.remove(name)
    return lost


def _metadata(source: Image.Image, format: str) -> dict[str, Any]:
    found = {name: source.info[name] for name in _METADATA if source.info.get(name)}
    if source.mode in ("CMYK", "LAB") and format == "PNG":  # it becomes RGB
        found.pop("icc_profile", None)
    if source.format == "TIFF":  # it was turned upright as it was read
        found.pop("xmp", None)
    return found


def _encode_with(
    image: Image.Image, format: str, options: dict[str, Any], metadata: dict[str, Any]
) -> bytes:
    if format == "PNG":
        if any(len(value) >= PngImagePlugin.MAX_TEXT_CHUNK for value in metadata.values()):
            raise ValueError("Pillow would refuse to read so much metadata")
        text = PngImagePlugin.PngInfo()
        for name, key in (("xmp", "XML:com.adobe.xmp"), ("comment", "Comment")):
            if name in metadata:
                text.add_itxt(key, metadata[name])
        options = options | {"pnginfo": text}
    return encode(image, format, **options, **metadata)


def _coding(source: Image.Image, original: bytes, format: str) -> dict[str, Any]:
    if format == "JPEG" and isinstance(source, JpegImagePlugin.JpegImageFile):
        sampling = JpegImagePlugin.get_sampling(source)
        return {
            "qtables": source.quantization,
            "subsampling": max(sampling, 0),  # none, in place of one that Pillow cannot write
            "progressive": "progressive" in source.info,
        }
    if format == "WEBP":  # `exact` keeps the colours under transparent pixels
        return {"quality": QUALITY, "lossless": headers.is_exact_webp(original), "exact": True}
    if format == "AVIF":
        coding = headers.avif(original)
        options = {
            "quality": 100 if coding.is_exact else QUALITY,
            "subsampling": coding.subsampling,
        }
        return options | (
            {"advanced": {"alpha:lossless": "1"}} if source.has_transparency_data else {}
        )
    if format == "HEIF":  # its alpha is exact only if all of it is
        colours = source.info.get("nclx_profile") or {}
        return {
            "quality": -1 if source.has_transparency_data else QUALITY,
            "chroma": source.info.get("chroma"),
            **{name: colours[name] for name in _NCLX if name in colours},
        }
    return {}


def _with_clear_index(image: Image.Image) -> Image.Image:
    """255 colours and a transparent one, which Pillow would not give the colour that it had."""
    clear = np.asarray(image.getchannel("A")) == 0
    colours = image.convert("RGB")
    result = colours.quantize(255)
    hidden = np.asarray(colours)[clear].mean(0).round() if clear.any() else np.zeros(3)
    result.putpalette(bytes(result.getpalette() or []).ljust(765, b"\0") + bytes(map(int, hidden)))
    result.paste(255, mask=Image.fromarray(clear))
    return result
