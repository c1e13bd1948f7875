"""Changed pixels, stored as the original was.

Loaders expect every sample in one format, and a codec that only the treated images had would be a
mark on their class.
"""

import io
from typing import Any

import numpy as np
from PIL import Image, JpegImagePlugin, PngImagePlugin

from mendata_ray.data.depth import changed, deep_values
from mendata_ray.data.formats import png
from mendata_ray.data.images import open_image

QUALITY = 90  # for lossy formats that do not record their own
_UNDO = {
    Image.Transpose.ROTATE_90: Image.Transpose.ROTATE_270,
    Image.Transpose.ROTATE_270: Image.Transpose.ROTATE_90,
}
_METADATA = ("icc_profile", "exif", "xmp", "dpi")


def encode(image: Image.Image, format: str = "PNG", **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, format, **options, **({"compress_level": 3} if format == "PNG" else {}))
    return buffer.getvalue()


def encode_like(original: bytes, pixels: np.ndarray, max_pixels: int, lossless: bool) -> bytes:
    """Upright RGB `pixels` in the original's format, or as a PNG if `lossless`.

    Either way they get its orientation, alpha, greyness, depth and colour profile.
    """
    source, turn, _ = open_image(original, max_pixels)
    image, format = Image.fromarray(pixels), "PNG" if lossless else source.format or "PNG"
    if turn is not None:
        image = image.transpose(_UNDO.get(turn, turn))
    if (deep := deep_values(source, original)) is None:
        image = _in_mode_of(source, image, keeps_ink=format != "PNG")
    elif (deep := changed(deep, np.asarray(image))).ndim == 3:
        return png.with_metadata(png.deep_colour(deep), original, png.METADATA | {b"tRNS"})
    else:
        image = Image.fromarray(deep)
    if source.format == "PNG":
        return png.with_metadata(encode(image), original)
    metadata = {name: source.info[name] for name in _METADATA if source.info.get(name)}
    if source.mode in ("CMYK", "LAB") and image.mode != source.mode:
        metadata.pop("icc_profile", None)
    format = "JPEG" if format == "MPO" else format  # a camera's JPEG with a second picture
    try:
        return encode(image, format, **_options(format, source, original, metadata))
    except (ValueError, TypeError, OSError):  # metadata that can be read, but not written
        image = image if turn is None else image.transpose(turn)
        return encode(image, format, **_options(format, source, original, {}))


def _in_mode_of(source: Image.Image, image: Image.Image, keeps_ink: bool) -> Image.Image:
    if source.mode == "CMYK" and keeps_ink:
        rgb = np.asarray(image, np.float32)
        black = np.minimum(np.asarray(source)[..., 3], 255 - rgb.max(2))[..., None]
        inks = np.concatenate([255 - 255 * rgb / (255 - black).clip(1), black], 2)
        return Image.frombytes("CMYK", image.size, inks.round().astype(np.uint8).tobytes())
    if source.mode in ("1", "L", "LA"):
        image = Image.fromarray(np.asarray(image).mean(2).round().astype(np.uint8))
    if source.has_transparency_data:
        image.putalpha(source.convert("RGBA").getchannel("A"))
    return image


def _options(
    format: str, source: Image.Image, original: bytes, metadata: dict[str, Any]
) -> dict[str, Any]:
    if format == "PNG":
        # Pillow would refuse to read a PNG with more than this.
        small = PngImagePlugin.MAX_TEXT_CHUNK
        options = {k: v for k, v in metadata.items() if len(v) < small}
        if "xmp" in options:
            options["pnginfo"] = PngImagePlugin.PngInfo()
            options["pnginfo"].add_itxt("XML:com.adobe.xmp", options["xmp"])
        return options
    if isinstance(source, JpegImagePlugin.JpegImageFile):
        return metadata | {
            "qtables": source.quantization,
            "subsampling": JpegImagePlugin.get_sampling(source),
            "progressive": "progressive" in source.info,
        }
    if format == "TIFF":  # it was turned upright as it was read, so no orientation may be kept
        packed = source.info.get("compression", "raw") != "raw"
        kept = {k: v for k, v in metadata.items() if k in ("icc_profile", "dpi")}
        return kept | {"compression": "tiff_adobe_deflate" if packed else "raw"}
    return metadata | {"quality": QUALITY, "lossless": format == "WEBP" and _is_exact(original)}


def _is_exact(webp: bytes) -> bool:
    start = 12
    while (kind := webp[start : start + 4]) not in (b"VP8 ", b"VP8L", b""):
        size = int.from_bytes(webp[start + 4 : start + 8], "little")
        start += 8 + size + size % 2
    return kind == b"VP8L"
