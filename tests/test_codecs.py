"""A retouched image loses nothing, or else is refused. tifffile is the TIFFs' witness."""

import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
from helpers import encoded, picture
from PIL import Image, ImageFile, ImageOps, PngImagePlugin
from PIL.JpegImagePlugin import get_sampling

from mendata_ray.images.decoding import BadSample, decode, open_image
from mendata_ray.images.encoding import Unfaithful, encode_like
from mendata_ray.images.surplus import alone, surplus_of

LIMIT = 10**6
LEVELS = np.array(picture(size=(37, 21))) // 2 + 100
ALPHA = np.array(picture(1, (37, 21)))[..., 0]
pillow_heif.register_heif_opener()


def opened(data):
    return Image.open(io.BytesIO(data))


def deepened(bits, levels=LEVELS):
    return (levels * ((2**bits - 1) / 255)).round().astype(np.uint16)


def brighter(original, lossless=False):
    return encode_like(original, decode(original, LIMIT).clip(0, 250) + 5, LIMIT, lossless)


def tiff(values, photometric="rgb", **options):
    if options.get("planarconfig") == "separate":
        values = np.moveaxis(values, -1, 0)
    tifffile.imwrite(file := io.BytesIO(), values, photometric=photometric, **options)
    return file.getvalue()


def read_tiff(data):
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        return file.pages[0].asarray(), {tag.name: tag.value for tag in file.pages[0].tags}


def deep_png(values):
    def chunk(kind, body):
        return struct.pack(">I4s", len(body), kind) + body + zlib.crc32(kind + body).to_bytes(4)

    header = struct.pack(">IIBB3x", 37, 21, 16, {2: 4, 3: 2, 4: 6}[values.shape[2]])
    rows = np.pad(values.astype(">u2").reshape(21, -1).view(np.uint8), ((0, 0), (1, 0)))
    chunks = {b"IHDR": header, b"IDAT": zlib.compress(rows.tobytes()), b"IEND": b""}
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*item) for item in chunks.items())


LAYOUTS = {
    "plain": {},
    "big-endian": {"byteorder": ">", "rowsperstrip": 4},
    "deflate": {"compression": "zlib", "predictor": True, "byteorder": ">", "rowsperstrip": 8},
    "planar": {"planarconfig": "separate", "rowsperstrip": 4},
    "planar lzma": {"planarconfig": "separate", "compression": "lzma", "rowsperstrip": 4},
    "tiles": {"tile": (16, 16), "compression": "zlib", "predictor": True},
    "bigtiff": {"bigtiff": True},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_a_deep_colour_tiff_is_seen_at_its_brightness_and_keeps_its_bits(layout, bits):
    deep = deepened(bits) + 1
    original = tiff(deep, **LAYOUTS[layout])
    assert np.array_equal(decode(original, LIMIT), LEVELS)
    assert np.array_equal(read_tiff(brighter(original))[0], deep + round(5 * (2**bits - 1) / 255))


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_fewer_bits_stored_in_sixteen_are_read_at_their_own_depth(bits):
    grey = deepened(bits, LEVELS[..., 0])
    ppm = b"P6\n37 21\n65535\n" + deepened(bits).astype(">u2").tobytes()
    assert np.array_equal(decode(deep_png(deepened(bits)), LIMIT), LEVELS)
    assert np.array_equal(decode(ppm, LIMIT), LEVELS)
    for original in (
        encoded(Image.fromarray(grey)),
        encoded(Image.fromarray(grey), "TIFF", compression="tiff_lzw"),
    ):
        assert np.array_equal(decode(original, LIMIT)[..., 1], LEVELS[..., 0])
        assert np.array_equal(opened(brighter(original)), grey + round(5 * (2**bits - 1) / 255))


def test_a_hot_pixel_does_not_darken_the_picture_and_is_kept():
    values = deepened(10, LEVELS[..., 0])
    values[3, 4:7] = 2**16 - 1
    original, is_hot = encoded(Image.fromarray(values)), values > 1023
    assert np.array_equal(decode(original, LIMIT)[..., 0], np.where(is_hot, 255, LEVELS[..., 0]))
    assert np.array_equal(opened(brighter(original)), np.where(is_hot, values, values + 20))


@pytest.mark.parametrize("kind", ["u1", "u2", "i2", "i4"])
@pytest.mark.parametrize("order", "<>")
def test_a_grey_tiff_keeps_its_type(kind, order):
    values = deepened(8 if kind == "u1" else 12, LEVELS[..., 0]).astype(kind)
    written, _ = read_tiff(brighter(tiff(values, "minisblack", byteorder=order)))
    assert written.dtype == values.dtype
    assert np.array_equal(written, values + (5 if kind == "u1" else 80))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF", "deep TIFF"])
def test_an_image_is_seen_as_stored_and_upright_and_keeps_its_orientation(orientation, format):
    exif = Image.Exif()
    exif[0x0112] = orientation
    if "TIFF" in format:
        values = deepened(16) if "deep" in format else LEVELS
        original, stored = tiff(values, extratags=[(274, "H", 1, orientation)]), LEVELS
    else:
        stored = opened(original := encoded(Image.fromarray(LEVELS), format, exif=exif))
    image, upright = open_image(original, LIMIT), ImageOps.exif_transpose(opened(original))
    viewed = image.viewed(image.plain())
    assert np.array_equal(image.plain(), stored)
    assert viewed is None if orientation == 1 else np.array_equal(viewed, upright)
    written = brighter(original, lossless=format == "JPEG")
    assert np.array_equal(
        ImageOps.exif_transpose(opened(written)), np.asarray(upright).clip(0, 250) + 5
    )


def test_a_tiff_keeps_its_tags():
    scale = (0.5, 0.25, 0.0)
    tags = [(33550, "d", 3, scale), (315, "s", 0, "Zoë".encode())]
    first, tags = read_tiff(brighter(tiff(LEVELS, iccprofile=b"profile", extratags=tags)))
    assert np.array_equal(first, LEVELS + 5)
    kept = [tags[name] for name in ("ModelPixelScaleTag", "Artist", "InterColorProfile")]
    assert kept == [scale, "Zoë", b"profile"]
    with pytest.raises(BadSample, match="cannot be decoded"):
        decode(tiff(deepened(16), planarconfig="separate")[:-100], LIMIT)


UNFAITHFUL = {
    "palette": encoded(picture().quantize(16)),
    "one bit": encoded(picture().convert("1")),
    "transparent colour": encoded(picture(), transparency=(1, 2, 3)),
    "deep colour": deep_png(deepened(16)),
    "inks": encoded(picture().convert("CMYK"), "JPEG"),
    "gif": encoded(picture(), "GIF"),
    "avif": encoded(picture(), "AVIF"),
    "heic": encoded(picture(), "HEIF"),
    "frames": encoded(picture(), save_all=True, append_images=[picture(1)]),
    "lossy tiff": encoded(picture(), "TIFF", compression="jpeg"),
    "white is zero": tiff(LEVELS[..., 0], "miniswhite"),
    "infrared": tiff(np.dstack([LEVELS, ALPHA]), extrasamples=["unspecified"]),
}


@pytest.mark.parametrize("kind", UNFAITHFUL)
def test_what_cannot_be_written_back_as_it_was_is_read_but_not_retouched(kind):
    assert decode(UNFAITHFUL[kind], LIMIT).shape[2] == 3
    with pytest.raises(Unfaithful):
        brighter(UNFAITHFUL[kind])


@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("coding", ["progressive", "optimize"])
def test_a_grainy_jpeg_of_the_best_quality_is_written(mode, coding, monkeypatch):
    grain = np.random.default_rng(0).integers(0, 2, 300 * 300 * len(mode), np.uint8) * 250
    monkeypatch.setattr(ImageFile, "MAXBLOCK", 2**22)
    image = Image.frombytes(mode, (300, 300), grain.tobytes())
    original = encoded(image, "JPEG", quality=100, subsampling=0, **{coding: True})
    monkeypatch.setattr(ImageFile, "MAXBLOCK", 2**16)
    written = brighter(original)
    after, before = opened(written), opened(original)
    assert (after.mode, after.quantization) == (mode, before.quantization)
    assert ("progressive" in after.info) == (coding == "progressive")
    assert np.abs(decode(written, LIMIT) - (decode(original, LIMIT) + 5.0)).mean() < 2


@pytest.mark.parametrize("lossless", [False, True])
def test_metadata_is_kept(lossless):
    gamma = PngImagePlugin.PngInfo()
    gamma.add(b"gAMA", (100_000).to_bytes(4))
    assert opened(brighter(encoded(picture(), pnginfo=gamma), lossless)).info["gamma"] == 1
    turned = encoded(picture(), "JPEG", xmp=b'<Description tiff:Orientation="6"/>')
    assert ImageOps.exif_transpose(opened(brighter(turned, lossless))).size == (14, 20)
    original = encoded(picture(), "JPEG", icc_profile=bytes(2**17), subsampling=1, quality=63)
    written = opened(brighter(original, lossless))
    assert written.info["icc_profile"] == bytes(2**17)
    assert written.format == "PNG" if lossless else get_sampling(written) == 1


@pytest.mark.parametrize(
    ("format", "options", "error"),
    [
        ("WEBP", {"lossless": True, "exact": True}, 0),
        ("WEBP", {"exact": True}, 3),
        ("PNG", {}, 0),
        ("TIFF", {}, 0),
    ],
)
def test_alpha_and_the_colours_under_it_are_kept(format, options, error):
    image = picture(size=(3, 3)).resize((64, 64)).point(lambda x: x // 2 + 60)
    alpha = np.array(picture(1, (64, 64)))[..., 0] * (np.arange(64) >= 32)
    image.putalpha(Image.fromarray(alpha))
    original = encoded(image, format, **options)
    before, after = (np.asarray(opened(x), int) for x in (original, brighter(original)))
    assert np.array_equal(after[..., 3], before[..., 3])
    assert np.abs(after - before - 5)[:, :32, :3].mean() <= error
    image = open_image(original, LIMIT)
    assert (image.viewed(image.plain())[:, :32] == 255).all()


@pytest.mark.parametrize(
    ("mode", "format"),
    [("RGB", "PNG"), ("L", "PNG"), ("LA", "PNG"), ("L", "JPEG"), ("RGB", "BMP"), ("RGB", "PPM")],
)
@pytest.mark.parametrize("size", [(20, 14), (1, 2)])
def test_an_image_keeps_its_mode_and_its_format_or_becomes_a_png(mode, format, size):
    original = encoded(picture(size=size).convert(mode), format)
    assert (opened(own := brighter(original)).format, opened(own).mode) == (format, mode)
    assert (opened(png := brighter(original, True)).format, opened(png).mode) == ("PNG", mode)
    assert np.array_equal(decode(png, LIMIT), decode(original, LIMIT).clip(0, 250) + 5)


@pytest.mark.parametrize("format", ["PNG", "WEBP", "GIF", "MPO", "TIFF"])
def test_the_first_picture_is_taken_out_of_several_unchanged(format):
    original = encoded(picture(), format, save_all=True, append_images=[picture(1)])
    pixels = decode(original, LIMIT)
    assert surplus_of(open_image(original, LIMIT), pixels)
    first = alone(original, LIMIT)
    assert getattr(opened(first), "n_frames", 1) == 1
    assert np.array_equal(decode(first, LIMIT), pixels)
