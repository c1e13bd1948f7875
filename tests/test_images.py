import io
import struct
import zlib

import numpy as np
import pytest
from helpers import encoded, picture
from PIL import Image, PngImagePlugin

from mendata_ray.images.decoding import BadSample, decode, open_image

LIMIT = 10**6


def opened(data):
    return Image.open(io.BytesIO(data))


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


def test_flaws_that_cost_no_pixel_are_overlooked_and_noted():
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", "<li>layer</li>" * 120_000, zip=True)
    jpeg = encoded(picture(size=(320, 320)), "JPEG", quality=90)
    for flawed, whole, note in (
        (jpeg[:-2], jpeg, "end marker"),
        (encoded(picture(), pnginfo=text), encoded(picture()), "metadata is too large"),
    ):
        found = open_image(flawed, LIMIT)
        assert np.array_equal(found.plain(), opened(whole))
        assert note in found.flaw
