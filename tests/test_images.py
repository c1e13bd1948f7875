import io
import struct
import zlib

import numpy as np
import pytest
import torch
from helpers import encoded, picture, read_members
from PIL import Image, ImageOps

from mendata_ray import InputError
from mendata_ray.data.depth import colour_png
from mendata_ray.data.images import BadSample, decode, encode_like
from mendata_ray.data.staging import stage

LIMIT = 10**6


def opened(data):
    return Image.open(io.BytesIO(data))


def touched(original):
    after = decode(original, LIMIT) // 2 + 9
    return after, encode_like(original, after, LIMIT)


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
    assert np.array_equal(opened(encode_like(original, before + 2, LIMIT)), deep + 514)


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
@pytest.mark.parametrize("colour", [False, True])
def test_fewer_bits_stored_in_sixteen_are_read_at_their_own_depth(bits, colour):
    levels = np.array(picture().convert("RGB" if colour else "L")) // 2 + 100
    deep = (levels * ((2**bits - 1) / 255)).round().astype(np.uint16)
    header = claiming(20, 14)[:24] + b"\x10\x02\0\0\0"
    original = colour_png(deep, header) if colour else encoded(Image.fromarray(deep))
    assert np.array_equal(opened(original), deep >> 8 if colour else deep)
    before = decode(original, LIMIT)
    assert np.array_equal(before, np.broadcast_to(levels.reshape(14, 20, -1), before.shape))
    written = encode_like(original, before + 5, LIMIT)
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
        (b"", "is none of"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n", "is none of"),
        (encoded(picture(size=(64, 64)), "JPEG")[:1500], "cannot be decoded"),
        (encoded(picture())[:300], "cannot be decoded"),
        (claiming(5000, 5000), "data.max_pixels"),
    ],
    ids=["empty", "postscript", "cut jpeg", "cut png", "huge"],
)
def test_undecodable(data, problem):
    with pytest.raises(BadSample, match=problem):
        decode(data, LIMIT)


def test_forms_of_data_in_memory_agree(tmp_path):
    images, labels = np.stack([picture(seed) for seed in range(4)]), np.array([0, 1, 1, 0])
    tensors = torch.from_numpy(images).permute(0, 3, 1, 2)
    forms = [
        (images, labels),
        (tensors / 255, labels.tolist()),
        torch.utils.data.TensorDataset(tensors, torch.from_numpy(labels)),
        [
            (Image.fromarray(image), float(label))
            for image, label in zip(images, labels, strict=True)
        ],
    ]
    (url,) = {stage(form, "untrusted", tmp_path)[0].url for form in forms}
    members = dict(read_members(url))
    assert np.array_equal(opened(members["untrusted-00000002.png"]), images[2])
    assert members["untrusted-00000002.cls"] == b"1"
    with pytest.raises(InputError, match=r"Sample 0 .* leave out any normalisation"):
        stage((tensors / 128 - 1, labels), "untrusted", tmp_path)
    with pytest.raises(InputError, match="4 images and 3 labels"):
        stage((images, labels[:3]), "untrusted", tmp_path)
