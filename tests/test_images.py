import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
from helpers import encoded, picture
from PIL import Image, ImageOps, PngImagePlugin
from PIL.JpegImagePlugin import get_sampling

from mendata_ray.images.decoding import BadSample, decode, examine
from mendata_ray.images.encoding import encode_like
from mendata_ray.images.png import deep_colour

LIMIT = 10**6


def opened(data):
    return Image.open(io.BytesIO(data))


def touched(original, lossless=True):
    after = decode(original, LIMIT) // 2 + 9
    return after, encode_like(original, after, LIMIT, lossless)


@pytest.mark.parametrize(
    ("mode", "format", "stored"),
    [
        ("RGB", "PNG", "RGB"),
        ("RGB", "WEBP", "RGB"),
        ("L", "JPEG", "L"),
        ("1", "PNG", "L"),
        ("P", "GIF", "RGB"),
        ("CMYK", "JPEG", "RGB"),
        ("RGBA", "PNG", "RGBA"),
        ("LA", "PNG", "LA"),
    ],
)
@pytest.mark.parametrize("size", [(20, 14), (1, 2)])
def test_every_mode_is_stored_losslessly_in_its_own_kind(mode, format, stored, size):
    image = picture(size=size).convert(mode)
    if "A" in mode:
        image.putalpha(picture(1, size).convert("L"))
    original = encoded(image, format)
    assert np.array_equal(decode(original, LIMIT), opened(original).convert("RGB"))
    after, png = touched(original)
    assert (opened(png).format, opened(png).mode) == ("PNG", stored)
    assert np.array_equal(decode(png, LIMIT), after)
    if "A" in mode:
        assert opened(png).getchannel("A").tobytes() == image.getchannel("A").tobytes()


def test_palette_transparency_survives():
    original = encoded(picture().quantize(4), transparency=0)
    alphas = [opened(x).convert("RGBA").getchannel("A") for x in (original, touched(original)[1])]
    assert alphas[0].getextrema() == (0, 255)
    assert alphas[0].tobytes() == alphas[1].tobytes()


def test_sixteen_bits_are_scaled_and_kept():
    deep = np.array([[0, 300, 30_000, 60_000]], np.uint16)
    original = encoded(Image.fromarray(deep))
    before = decode(original, LIMIT)
    assert before[0, :, 0].tolist() == [0, 1, 117, 233]
    assert np.array_equal(opened(encode_like(original, before + 2, LIMIT, False)), deep + 514)


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
@pytest.mark.parametrize("colour", [False, True])
def test_fewer_bits_stored_in_sixteen_are_read_at_their_own_depth(bits, colour):
    levels = np.array(picture().convert("RGB" if colour else "L")) // 2 + 100
    deep = (levels * ((2**bits - 1) / 255)).round().astype(np.uint16)
    original = deep_colour(deep) if colour else encoded(Image.fromarray(deep))
    assert np.array_equal(opened(original), deep >> 8 if colour else deep)
    before = decode(original, LIMIT)
    assert np.array_equal(before, np.broadcast_to(levels.reshape(14, 20, -1), before.shape))
    written = encode_like(original, before + 5, LIMIT, False)
    assert written[24:26] == original[24:26]
    assert np.array_equal(decode(written, LIMIT), before + 5)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_the_same_for_loaders_that_turn_and_that_do_not(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    original = encoded(picture(), "JPEG", exif=exif)
    assert np.array_equal(decode(original, LIMIT), ImageOps.exif_transpose(opened(original)))
    after, png = touched(original)
    assert np.array_equal(ImageOps.exif_transpose(opened(png)), after)
    assert np.array_equal(opened(png), np.asarray(opened(original)) // 2 + 9)


def claiming(width, height):
    png = encoded(picture())
    header = b"IHDR" + struct.pack(">II", width, height) + png[24:29]
    return png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"", "is an empty file"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n", "is none of"),
        (encoded(picture(size=(64, 64)), "JPEG")[:1500], "cannot be decoded"),
        (encoded(picture())[:300], "cannot be decoded"),
        (claiming(5000, 5000), "data.max_pixels"),
        (encoded(Image.fromarray(np.full((2, 2), -5, np.int32)), "TIFF"), "negative"),
    ],
    ids=["empty", "postscript", "cut jpeg", "cut png", "huge", "signed"],
)
def test_undecodable(data, problem):
    with pytest.raises(BadSample, match=problem):
        decode(data, LIMIT)


@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("JPEG", {"quality": 63, "subsampling": 1, "progressive": True}),
        ("WEBP", {"lossless": True}),
        ("AVIF", {}),
        ("HEIF", {}),
        ("BMP", {}),
        ("TIFF", {}),
    ],
)
def test_a_changed_image_keeps_its_format(format, options):
    pillow_heif.register_heif_opener()
    original = encoded(picture().resize((80, 56)), format, **options)
    after, data = touched(original, lossless=False)
    assert opened(data).format == format
    assert np.abs(decode(data, LIMIT) - after.astype(int)).mean() < (
        8 if format in ("JPEG", "AVIF", "HEIF") else 1e-9
    )
    if format == "JPEG":
        assert opened(data).quantization == opened(original).quantization
        assert (get_sampling(opened(data)), "progressive" in opened(data).info) == (1, True)


@pytest.mark.parametrize("lossless", [False, True])
def test_a_changed_image_keeps_its_look(lossless):
    gamma = PngImagePlugin.PngInfo()
    gamma.add(b"gAMA", (100_000).to_bytes(4))
    assert opened(touched(encoded(picture(), pnginfo=gamma), lossless)[1]).info["gamma"] == 1
    turned = encoded(picture(), "JPEG", xmp=b'<Description tiff:Orientation="6"/>')
    assert ImageOps.exif_transpose(opened(touched(turned, lossless)[1])).size == (14, 20)
    profile = np.random.default_rng(0).bytes(3 * 2**20)
    data = touched(encoded(picture(), "JPEG", icc_profile=profile), lossless)[1]
    assert opened(data).info.get("icc_profile") == (None if lossless else profile)


def test_flaws_that_cost_no_pixel_are_overlooked_and_noted():
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", "<li>layer</li>" * 120_000, zip=True)
    jpeg = encoded(picture(size=(320, 320)), "JPEG", quality=90)
    for flawed, whole, note in (
        (jpeg[:-2], jpeg, "end marker"),
        (encoded(picture(), pnginfo=text), encoded(picture()), "metadata is too large"),
    ):
        found, flaw = examine(flawed, LIMIT)
        assert np.array_equal(found, opened(whole))
        assert note in flaw
