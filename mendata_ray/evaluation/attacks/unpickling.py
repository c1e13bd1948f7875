"""Reading other tools' pickles without running anything that they name."""

import io
import pickle
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mendata_ray.errors import InputError


class PickledImage:
    """Stands in for a Pillow image, whose pickled state is its mode, size and raw bytes."""

    pixels: np.ndarray

    def __setstate__(self, state: list[Any]) -> None:
        _, mode, (width, height), _, data = state[:5]
        if mode not in ("RGB", "L"):
            raise ValueError(f"an image has mode {mode}, not RGB")
        pixels = np.frombuffer(data, np.uint8).reshape(height, width, -1)
        self.pixels = np.broadcast_to(pixels, (height, width, 3)).copy()


def _latin1(text: str, encoding: str) -> bytes:
    return text.encode("latin1")  # how protocol 2 stores bytes


def _storage(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


_ALLOWED: dict[tuple[str, str], Any] = {
    ("PIL.Image", "Image"): PickledImage,
    ("PIL.PngImagePlugin", "PngImageFile"): PickledImage,
    ("PIL.JpegImagePlugin", "JpegImageFile"): PickledImage,
    ("collections", "OrderedDict"): OrderedDict,
    ("_codecs", "encode"): _latin1,
    ("torch.storage", "_load_from_bytes"): _storage,
    ("torch._utils", "_rebuild_tensor_v2"): torch._utils._rebuild_tensor_v2,
}


class _PlainDtype:
    """Numbers only. A dtype's own `__setstate__` can be made to treat bytes as pointers."""

    def __init__(self, code: str, *_: Any) -> None:
        self.dtype = np.dtype(code)
        if self.dtype.kind not in "biuf":
            raise ValueError(f"an array holds {self.dtype}, not numbers")

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class PickledArray:
    values: np.ndarray

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, kind, fortran, data = state
        self.values = _from_buffer(data, kind, shape, "F" if fortran else "C")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.values


def _from_buffer(data: bytes, kind: _PlainDtype, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.frombuffer(data, kind.dtype).reshape(shape, order=order).copy()


_ALLOWED |= {("numpy", "dtype"): _PlainDtype, ("numpy", "ndarray"): PickledArray}
for _core in ("numpy.core", "numpy._core"):
    _ALLOWED |= {
        (f"{_core}.multiarray", "_reconstruct"): PickledArray,
        (f"{_core}.multiarray", "scalar"): lambda kind, data: _from_buffer(
            data, kind, (), "C"
        ).item(),
        (f"{_core}.numeric", "_frombuffer"): _from_buffer,
    }


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise ValueError(f"it names {module}.{name}, which is not an image, array or tensor")
        return _ALLOWED[module, name]


def load_pickle(path: Path) -> Any:
    try:
        return _Unpickler(io.BytesIO(path.read_bytes())).load()
    except Exception as error:
        raise InputError(f"{path} was not loaded: {error}. Export the poisons again.") from None
