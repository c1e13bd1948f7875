"""Changed pixels, stored as the original was.

Loaders expect every sample in one format, and a codec that only the treated images had would be a
mark on their class.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from PIL import Image

from mendata_ray.data.depth import changed, declared_top, deep_values
from mendata_ray.data.formats import headers, png, ppm, tiff
from mendata_ray.data.formats.tiff_pages import pages
from mendata_ray.data.images import open_image
from mendata_ray.data.saving import encode as encode
from mendata_ray.data.saving import save_like, unwritable
from mendata_ray.data.turning import tiff_turn, turned, undoing
from mendata_ray.errors import MendataError

_NAMES = {"icc_profile": "colour profile", "exif": "Exif data", "xmp": "XMP data"}


class CannotEncode(MendataError):
    """Encoders raise OSError, which would be taken for a failure of the store."""


def encode_like(original: bytes, pixels: ndarray, max_pixels: int, lossless: bool) -> bytes:
    """Upright RGB `pixels` in the original's format, or as a PNG if `lossless`.

    Either way they get its orientation, alpha, greyness, depth and colour profile, but for what
    `loss_of` names.
    """
    source, turn, _ = open_image(original, max_pixels)
    format = _format_for(source, lossless)
    try:
        return _encoded(source, original, turned(pixels, undoing(turn)), format)
    except MemoryError:
        raise
    except Exception as error:  # Pillow's writers raise many types
        cure = "leave it out of the sources" if lossless else "set `output.lossless=true`"
        raise CannotEncode(
            f"A retouched image of {source.width}×{source.height} could not be encoded as {format} "
            f"({type(error).__name__}: {error}). Start again in an empty folder, and {cure}."
        ) from error


def loss_of(original: bytes, max_pixels: int, lossless: bool) -> str | None:
    """What `encode_like` cannot keep of this image, as a phrase for its note."""
    source = open_image(original, max_pixels).image
    lost = list(_losses(source, original, _format_for(source, lossless)))
    return f"retouching did not keep its {', its '.join(lost)}" if lost else None


def _format_for(source: Image.Image, lossless: bool) -> str:
    if lossless or source.format is None:
        return "PNG"
    return "JPEG" if source.format == "MPO" else source.format  # a JPEG with a second picture


def _encoded(source: Image.Image, original: bytes, pixels: ndarray, format: str) -> bytes:
    if (deep := deep_values(source, original)) is not None:
        top = declared_top(source, original)
        new = changed(deep, pixels, top)
        if format == "TIFF":
            return _tiff(source, original, new)
        if format == "PPM":
            return ppm.deep(new, ppm.white(original))
        if top is not None:  # a PNG cannot name the value of white
            new = (new * (65535 / top)).round().astype(np.uint16)
        return _deep_png(source, original, deep, new)
    image = _in_mode_of(source, Image.fromarray(pixels), keeps_ink=format != "PNG")
    if format == "TIFF":
        return _tiff(source, original, np.asarray(image))
    if source.format == "PNG":
        return png.with_metadata(encode(image), original)
    return save_like(source, original, image, format)


def _tiff(source: Image.Image, original: bytes, new: ndarray) -> bytes:
    new = turned(np.atleast_3d(new), undoing(tiff_turn(original)))
    if source.mode == "CMYK" and tiff.bits(page := next(pages(original))) == 16:
        inks = tiff.values(page)[..., :4].astype(np.int32)  # Pillow read their high bytes
        new = (new.astype(np.int32) << 8 | inks & 255).astype(np.uint16)
    return tiff.with_pixels(original, new)


def _deep_png(source: Image.Image, original: bytes, old: ndarray, new: ndarray) -> bytes:
    if source.format != "PNG":
        original = save_like(source, original, Image.new("L", (1, 1)), "PNG")  # for its metadata
    elif (key := source.info.get("transparency")) is not None:  # the one transparent colour
        was_clear, is_clear = ((np.atleast_3d(x) == key).all(2) for x in (old, new))
        new[is_clear] ^= 1
        new[was_clear] = old[was_clear]
    data = encode(Image.fromarray(new)) if new.ndim == 2 else png.deep_colour(new)
    return png.with_metadata(data, original, png.METADATA | {b"tRNS"})


def _is_grey(source: Image.Image) -> bool:
    if source.mode in ("P", "PA"):
        return not np.ptp(np.asarray(source.convert("RGBA"))[..., :3], axis=2).any()
    return source.mode in ("1", "L", "LA", "La")


def _in_mode_of(source: Image.Image, image: Image.Image, keeps_ink: bool) -> Image.Image:
    if source.mode == "CMYK" and keeps_ink:
        rgb = np.asarray(image, np.float32)
        black = np.minimum(np.asarray(source)[..., 3], 255 - rgb.max(2))[..., None]
        inks = np.concatenate([255 - 255 * rgb / (255 - black).clip(1), black], 2)
        return Image.frombytes("CMYK", image.size, inks.round().astype(np.uint8).tobytes())
    if _is_grey(source):
        image = Image.fromarray(np.asarray(image).mean(2).round().astype(np.uint8))
        # A palette's profile is one for RGB, which a grey image may not have.
        if source.mode in ("P", "PA") and source.info.get("icc_profile"):
            image = image.convert("RGB")
    if source.has_transparency_data:
        whole = source if source.mode[-1] in "Aa" else source.convert("RGBA")
        image.putalpha(whole.split()[-1])
    return image


def _losses(source: Image.Image, original: bytes, format: str) -> Iterator[str]:
    if source.format == "TIFF":
        yield from _losses_of_tiff(source, original, format)
    elif getattr(source, "is_animated", False):
        yield "other frames"
    if source.mode in ("P", "PA", "1"):
        yield "depth of 1 bit" if source.mode == "1" else "palette"
    if source.mode == "LAB" or (source.mode == "CMYK" and format == "PNG"):
        yield f"{source.mode} colours"
    if source.format == "AVIF":
        coding = headers.avif(original)
        yield from [f"depth of {coding.bits} bits"] * (coding.bits > 8)
        yield from ["colour space"] * (not coding.is_srgb)
        yield from ["lossless coding"] * (coding.is_exact and format == "AVIF")
    if source.format == "HEIF":
        yield from [f"depth of {source.info['bit_depth']} bits"] * (source.info["bit_depth"] > 8)
        yield from ["depth map"] * bool(source.info.get("depth_images"))
        yield from ["auxiliary images"] * bool(source.info.get("aux"))
    if format != "TIFF" and source.format != "PNG":
        yield from (_NAMES.get(name, name) for name in unwritable(source, format))


def _losses_of_tiff(source: Image.Image, original: bytes, format: str) -> Iterator[str]:
    first, later = next(pages(original)), tiff.later_pages(original)
    if later is None or (later and format != "TIFF"):
        yield "other pages"
    is_copied = format == "TIFF" and tiff.is_plain(first)
    if tiff.channels(first) > len(source.getbands()) and not is_copied:
        yield "further channels"
    if format == "TIFF" and not all(page.is_whole for page in (first, *(later or []))):
        yield "sub-images or odd tags"
    if format != "TIFF" and source.mode == "CMYK" and tiff.bits(first) > 8:
        yield "depth of 16 bits"
