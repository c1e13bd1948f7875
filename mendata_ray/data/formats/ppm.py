"""PPM and PGM of more than 8 bits, which Pillow would store with another range."""

import io
import re

import numpy as np
from numpy import ndarray
from PIL import Image

_FULL = 2**16 - 1


def _header(data: bytes) -> tuple[Image.Image, int, int]:
    """The image unread, where its values start, and the value of white."""
    image = Image.open(io.BytesIO(data), formats=["PPM"])
    _, _, start, arguments = image.tile[0]
    if isinstance(arguments, tuple):
        return image, start, arguments[-1]
    return image, start, _FULL if image.mode == "I" else 255


def white(data: bytes) -> int:
    return _header(data)[2]


def values(data: bytes) -> ndarray:
    """(height, width) or (height, width, 3), as they are stored."""
    image, start, top = _header(data)
    shape = (image.height, image.width, *([3] if image.mode == "RGB" else []))
    count = int(np.prod(shape))
    if data[:2] in (b"P2", b"P3"):
        found = np.array([int(x) for x in re.sub(rb"#[^\r\n]*", b"", data[start:]).split()[:count]])
    else:
        found = np.frombuffer(data, ">u2", count, start)
    return found.clip(0, top).astype(np.uint16).reshape(shape)


def deep(new: ndarray, top: int) -> bytes:
    header = b"P%d\n%d %d\n%d\n" % (6 if new.ndim == 3 else 5, new.shape[1], len(new), top)
    return header + new.astype(">u2").tobytes()
