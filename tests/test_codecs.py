"""A retouched image loses nothing, or else `loss_of` names it. tifffile is the TIFFs' witness."""

import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
from helpers import encoded, picture
from PIL import Image, ImageFile, ImageOps

from mendata_ray import MendataError
from mendata_ray.images.decoding import BadSample, decode
from mendata_ray.images.encoding import encode_like, loss_of
from mendata_ray.images.png import deep_colour
from mendata_ray.storage.failures import Failure

LIMIT = 10**6
LEVELS = np.array(picture(size=(37, 21))) // 2 + 100
ALPHA = np.array(picture(1, (37, 21)))[..., 0]
pillow_heif.register_heif_opener()


def opened(data):
    return Image.open(io.BytesIO(data))


def deepened(bits, levels=LEVELS):
    return (levels * ((2**bits - 1) / 255)).round().astype(np.uint16)


def brighter(original, lossless=False, loss=None):
    found = loss_of(original, LIMIT, lossless)
    assert found == (loss and f"retouching did not keep its {loss}")
    pixels = decode(original, LIMIT).clip(0, 250) + 5
    return encode_like(original, pixels, LIMIT, lossless)


def tiff(values, photometric="rgb", **options):
    if options.get("planarconfig") == "separate":
        values = np.moveaxis(values, -1, 0)
    tifffile.imwrite(file := io.BytesIO(), values, photometric=photometric, **options)
    return file.getvalue()


def read_tiff(data, number=0):
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages[number]
        values = np.moveaxis(page.asarray(), 0, -1) if page.planarconfig == 2 else page.asarray()
        return values, {tag.name: tag.value for tag in page.tags}


LAYOUTS = {
    "plain": {},
    "big-endian": {"byteorder": ">", "rowsperstrip": 4},
    "deflate": {"compression": "zlib", "predictor": True, "byteorder": ">", "rowsperstrip": 8},
    "planar": {"planarconfig": "separate", "rowsperstrip": 4},
    "planar lzma": {"planarconfig": "separate", "compression": "lzma", "rowsperstrip": 4},
    "tiles": {"tile": (16, 16), "compression": "zlib", "predictor": True},
    "planar tiles": {"tile": (16, 32), "planarconfig": "separate"},
    "bigtiff": {"bigtiff": True},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_a_deep_colour_tiff_is_seen_at_its_brightness_and_keeps_its_bits(layout, bits):
    deep = deepened(bits) + 1
    original = tiff(deep, **LAYOUTS[layout])
    assert np.array_equal(decode(original, LIMIT), LEVELS)
    (values, tags), (_, before) = read_tiff(brighter(original)), read_tiff(original)
    assert np.array_equal(values, deep + round(5 * (2**bits - 1) / 255))
    for name in ("BitsPerSample", "Compression", "PlanarConfiguration", "Predictor"):
        assert tags.get(name) == before.get(name)
    assert np.array_equal(decode(brighter(original, lossless=True), LIMIT), LEVELS + 5)


def test_a_deep_colour_tiff_in_lzw():
    # tifffile has no LZW, so Pillow packs the bytes and tifffile says what they mean.
    grey = Image.fromarray(deepened(12).astype("<u2").reshape(21, -1).view(np.uint8))
    file = io.BytesIO(encoded(grey, "TIFF", compression="tiff_lzw", tiffinfo={277: 1}))
    meaning = {256: 37, 258: (16, 16, 16), 262: 2, 277: 3}
    with tifffile.TiffFile(file) as packed:
        for tag, value in meaning.items():
            packed.pages[0].tags[tag].overwrite(value)
    assert np.array_equal(decode(file.getvalue(), LIMIT), LEVELS)
    written = opened(brighter(file.getvalue()))
    assert (written.info["compression"], written.tag_v2[258]) == ("tiff_lzw", (16, 16, 16))
    assert np.array_equal(written, (deepened(12) + 80) >> 8)


@pytest.mark.parametrize("extra", ["unassalpha", "unspecified"])
@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("layout", ["plain", "planar lzma"])
def test_a_tiffs_fourth_channel_is_kept(extra, bits, layout):
    values = deepened(bits, np.dstack([LEVELS, ALPHA])).astype(f"u{bits // 8}")
    original = tiff(values, extrasamples=[extra], **LAYOUTS[layout])
    step = 5 * (2**bits - 1) // 255
    assert np.array_equal(read_tiff(brighter(original))[0], values + np.array([step] * 3 + [0]))
    brighter(original, lossless=True, loss="further channels" if extra == "unspecified" else None)


@pytest.mark.parametrize("kind", ["u1", "u2", "i2", "i4"])
@pytest.mark.parametrize("order", "<>")
def test_a_grey_tiff_keeps_its_type(kind, order):
    values = deepened(8 if kind == "u1" else 12, LEVELS[..., 0]).astype(kind)
    written, _ = read_tiff(brighter(tiff(values, "minisblack", byteorder=order)))
    assert written.dtype == values.dtype
    assert np.array_equal(written, values + (5 if kind == "u1" else 80))


def test_other_kinds_of_tiff_look_as_they_should():
    inks = deepened(16, np.dstack([255 - LEVELS, 0 * ALPHA]))
    half = np.dstack([LEVELS // 2, np.full_like(ALPHA, 128)])
    image = Image.fromarray(LEVELS)
    for original, loss in (
        (tiff(inks, "separated"), None),
        (tiff(LEVELS[..., 0], "miniswhite"), None),
        (tiff(half, extrasamples=["assocalpha"]), None),
        (tiff(half[..., 2:], "minisblack", extrasamples=["assocalpha"]), None),
        (encoded(image, "TIFF", compression="jpeg"), None),
        (encoded(image.convert("YCbCr"), "TIFF", compression="jpeg"), None),
        (encoded(image.quantize(16), "TIFF"), "palette"),
        (encoded(image.convert("1"), "TIFF", compression="group4"), "depth of 1 bit"),
    ):
        written, wanted = brighter(original, loss=loss), decode(original, LIMIT).clip(0, 250) + 5
        assert np.abs(decode(written, LIMIT) - wanted.astype(int)).max() <= 1
    assert read_tiff(brighter(tiff(inks, "separated")))[0].dtype == np.uint16


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("bits", [8, 16])
def test_a_tiff_keeps_its_orientation(orientation, bits):
    values = deepened(bits).astype(f"u{bits // 8}")
    original = tiff(values, extratags=[(274, "H", 1, orientation)])
    assert np.array_equal(decode(original, LIMIT), opened(original).convert("RGB"))
    written, tags = read_tiff(brighter(original))
    assert tags["Orientation"] == orientation
    assert np.array_equal(written, values + 5 * (2**bits - 1) // 255)
    png = brighter(original, lossless=True)
    assert np.array_equal(decode(png, LIMIT), decode(original, LIMIT) + 5)


def test_a_tiff_keeps_its_other_pages_and_its_tags():
    floats, scale = np.random.default_rng(0).random((20, 40), np.float32), (0.5, 0.25, 0.0)
    with tifffile.TiffWriter(file := io.BytesIO(), byteorder=">") as writer:
        tags = [(33550, "d", 3, scale), (315, "s", 0, "Zoë".encode())]
        writer.write(LEVELS, photometric="rgb", iccprofile=b"profile", extratags=tags)
        writer.write(floats, tile=(16, 16), compression="zlib")
        writer.write(deepened(16), photometric="rgb", rowsperstrip=5)
    written = brighter(file.getvalue())
    first, tags = read_tiff(written)
    assert np.array_equal(first, LEVELS + 5)
    kept = [tags[name] for name in ("ModelPixelScaleTag", "Artist", "InterColorProfile")]
    assert kept == [scale, "Zoë", b"profile"]
    assert np.array_equal(read_tiff(written, 1)[0], floats)
    assert np.array_equal(read_tiff(written, 2)[0], deepened(16))
    brighter(file.getvalue(), lossless=True, loss="other pages")

    exif = Image.Exif()
    exif[0x8769] = {0x9003: "2020:01:02 03:04:05"}
    written = brighter(encoded(picture(), "TIFF", exif=exif.tobytes()))
    assert opened(written).getexif().get_ifd(0x8769) == exif[0x8769]


def test_what_cannot_be_copied_from_a_tiff_is_named():
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(LEVELS, photometric="rgb", subifds=1)
        writer.write(LEVELS[::2, ::2], photometric="rgb")
    assert "SubIFDs" not in read_tiff(brighter(file.getvalue(), loss="sub-images or odd tags"))[1]
    astray = bytearray(tiff(LEVELS))
    struct.pack_into("<I", astray, 10 + 12 * astray[8], 10**6)
    assert np.array_equal(opened(brighter(bytes(astray), loss="other pages")), LEVELS + 5)
    with pytest.raises(BadSample, match="cannot be decoded"):
        decode(tiff(deepened(16), planarconfig="separate")[:-100], LIMIT)


def test_a_tiff_need_not_say_how_long_its_strips_are():
    original = tiff(deepened(16), rowsperstrip=4).replace(b"\x17\x01\x03\0", b"\x17\xf1\x03\0", 1)
    assert 279 not in opened(original).tag_v2
    assert np.array_equal(read_tiff(brighter(original))[0], deepened(16) + 5 * 257)


def rows_of(png):
    """Of a 16-bit PNG in one chunk, without filters."""
    start = png.index(b"IDAT") + 4
    rows = np.frombuffer(zlib.decompressobj().decompress(png[start:]), np.uint8).reshape(21, -1)
    return rows[:, 1:].copy().view(">u2").reshape(21, 37, -1)


def test_deep_grey_with_alpha_stays_so():
    values = np.dstack([deepened(12, LEVELS[..., 0]), deepened(16, ALPHA) | 1])
    original = deep_colour(values)
    assert np.array_equal(opened(original).convert("LA"), values >> 8)
    assert np.array_equal(decode(original, LIMIT)[..., 1], LEVELS[..., 0])
    assert np.array_equal(rows_of(brighter(original)), values + np.array([80, 0]))


def test_a_deep_pngs_transparent_value_stays_where_it_was():
    values = deepened(16, LEVELS[..., 0])
    key = int(values[0, 0])
    written = opened(brighter(encoded(Image.fromarray(values), transparency=key)))
    assert written.info["transparency"] == key
    assert np.array_equal(np.asarray(written) == key, values == key)


@pytest.mark.parametrize(("white", "bits"), [(1023, 10), (65535, 12), (65535, 16)])
@pytest.mark.parametrize("magic", [2, 3, 5, 6])
def test_a_deep_ppm_keeps_its_range(white, bits, magic):
    levels = LEVELS if magic % 3 == 0 else LEVELS[..., :1]
    levels = levels // 8 if white == 1023 else levels  # dark, but its header says what white is
    values = deepened(bits, levels)
    body = values.astype(">u2").tobytes() if magic > 3 else " ".join(map(str, values.flat)).encode()
    original = b"P%d\n# made here\n37 21\n%d\n" % (magic, white) + body
    assert (decode(original, LIMIT) == levels).all()
    wanted = (values + round(5 * (2**bits - 1) / 255)).astype(">u2").tobytes()
    assert brighter(original) == b"P%d\n37 21\n%d\n" % (magic + 3 * (magic < 5), white) + wanted


@pytest.mark.parametrize("mode", ["RGB", "CMYK", "L"])
@pytest.mark.parametrize("coding", ["progressive", "optimize"])
def test_a_grainy_jpeg_of_the_best_quality_is_written(mode, coding, monkeypatch):
    bands = len(mode)
    grain = np.random.default_rng(0).integers(0, 2, 300 * 300 * bands, np.uint8) * 250
    with monkeypatch.context() as patch:
        patch.setattr(ImageFile, "MAXBLOCK", 2**22)
        image = Image.frombytes(mode, (300, 300), grain.tobytes())
        original = encoded(image, "JPEG", quality=100, subsampling=0, **{coding: True})
    usual, written = ImageFile.MAXBLOCK, brighter(original)
    assert usual == ImageFile.MAXBLOCK
    after, before = opened(written), opened(original)
    assert (after.mode, after.quantization) == (mode, before.quantization)
    assert ("progressive" in after.info) == (coding == "progressive")
    assert np.abs(decode(written, LIMIT) - (decode(original, LIMIT) + 5.0)).mean() < 2


def test_metadata_is_kept_or_named():
    exif = Image.Exif()
    exif[0x0112] = 6
    original = encoded(picture(), "JPEG", exif=exif, icc_profile=bytes(2**21), comment=b"mine")
    kept = opened(brighter(original)).info
    assert (kept["icc_profile"], kept["comment"]) == (bytes(2**21), b"mine")
    png = opened(brighter(original, lossless=True, loss="colour profile"))
    assert (ImageOps.exif_transpose(png).size, png.info["Comment"]) == ((14, 20), "mine")
    brighter(encoded(picture().convert("CMYK"), "JPEG"), lossless=True, loss="CMYK colours")


@pytest.mark.parametrize(
    ("format", "options", "error"),
    [
        ("WEBP", {"lossless": True, "exact": True}, 0),
        ("WEBP", {"exact": True}, 3),
        ("AVIF", {}, 3),
        ("HEIF", {}, 3),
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


def test_a_bmp_keeps_its_alpha():
    values = np.dstack([LEVELS, ALPHA])
    pixels = values[::-1, :, [2, 1, 0, 3]].tobytes()
    masks = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
    header = struct.pack("<3I2H2I16x4I", 56, 37, 21, 1, 32, 3, len(pixels), *masks)
    original = struct.pack("<2sI4xI", b"BM", 70 + len(pixels), 70) + header + pixels
    assert np.array_equal(opened(brighter(original)), values + np.array([5, 5, 5, 0]))


@pytest.mark.parametrize("format", ["GIF", "PNG"])
@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_a_palettes_transparent_colour_and_greyness_are_kept(format, mode):
    image = Image.fromarray(LEVELS).convert(mode).convert("RGB").quantize(8)
    original = encoded(image, format, transparency=3)
    written = brighter(original, loss="palette")
    before, after = (np.asarray(opened(x).convert("RGBA"), int) for x in (original, written))
    assert before[..., 3].min() == 0
    assert (after - before == [5, 5, 5, 0]).all()
    tinted = encode_like(original, decode(original, LIMIT) + np.uint8([6, 0, 0]), LIMIT, False)
    assert np.ptp(decode(tinted, LIMIT), axis=2).any() == (mode == "RGB")


@pytest.mark.parametrize("format", ["PNG", "WEBP", "AVIF", "MPO", "HEIF"])
def test_lost_frames_are_named(format):
    options = {"save_all": True, "append_images": [picture(1)], "lossless": True}
    original = encoded(Image.fromarray(LEVELS).resize((20, 14)), format, **options)
    written = brighter(original, loss="other frames")
    if format in ("PNG", "WEBP"):
        assert np.array_equal(decode(written, LIMIT), decode(original, LIMIT) + 5)


def test_avif_and_heic_keep_their_colour_coding_and_name_lost_depth():
    original = encoded(picture(), "AVIF", subsampling="4:4:4")
    flags = original.index(b"av1C") + 6
    written = brighter(original)
    assert written[written.index(b"av1C") + 6] == original[flags] == 0
    # Pillow writes no deeper AVIF, so this one only says that it is.
    deep = original[:flags] + b"\x40" + original[flags + 1 :]
    deep = deep.replace(b"\x03\x08\x08\x08", b"\x03\x0a\x0a\x0a", 1)
    brighter(deep, loss="depth of 10 bits")

    heic = pillow_heif.from_bytes("RGB;16", (37, 21), deepened(16).tobytes())
    heic.save(file := io.BytesIO(), chroma=444, color_primaries=12)
    info = opened(brighter(file.getvalue(), loss="depth of 10 bits")).info
    assert (info["chroma"], info["nclx_profile"]["color_primaries"]) == (444, 12)


def test_an_encoders_failure_is_not_the_stores(monkeypatch):
    def fail(*_):
        raise OSError("broken data stream")

    original = encoded(picture(), "JPEG")
    monkeypatch.setitem(Image.SAVE, "JPEG", fail)
    with pytest.raises(MendataError, match=r"as JPEG.*broken data.*output\.lossless") as raised:
        brighter(original)
    assert Failure.of(raised.value) is None
