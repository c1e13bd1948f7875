"""The orientation that an image's metadata asks for."""

import io
from contextlib import suppress

import numpy as np
from numpy import ndarray
from PIL import Image

ORIENTATION = 0x0112
_T = Image.Transpose
_TO_UPRIGHT = {
    2: _T.FLIP_LEFT_RIGHT,
    3: _T.ROTATE_180,
    4: _T.FLIP_TOP_BOTTOM,
    5: _T.TRANSPOSE,
    6: _T.ROTATE_270,
    7: _T.TRANSVERSE,
    8: _T.ROTATE_90,
}
_UNDO = {_T.ROTATE_90: _T.ROTATE_270, _T.ROTATE_270: _T.ROTATE_90}


def turn_of(image: Image.Image) -> Image.Transpose | None:
    """That sets it upright."""
    with suppress(Exception):  # viewers ignore broken metadata too
        return _TO_UPRIGHT.get(image.getexif().get(ORIENTATION, 1))
    return None


def tiff_turn(data: bytes) -> Image.Transpose | None:
    """Pillow turns a TIFF as it reads it, and then forgets how."""
    return turn_of(Image.open(io.BytesIO(data), formats=["TIFF"]))


def undoing(turn: Image.Transpose | None) -> Image.Transpose | None:
    return None if turn is None else _UNDO.get(turn, turn)


def turned(values: ndarray, turn: Image.Transpose | None) -> ndarray:
    """What `Image.transpose` does, for (height, width, ...) of any type."""
    if turn in (_T.TRANSPOSE, _T.TRANSVERSE, _T.ROTATE_90, _T.ROTATE_270):
        values = values.swapaxes(0, 1)
    if turn in (_T.FLIP_TOP_BOTTOM, _T.ROTATE_180, _T.TRANSVERSE, _T.ROTATE_90):
        values = values[::-1]
    if turn in (_T.FLIP_LEFT_RIGHT, _T.ROTATE_180, _T.TRANSVERSE, _T.ROTATE_270):
        values = values[:, ::-1]
    return np.ascontiguousarray(values)
