"""Arrays that grow with the set. They lie in TMPDIR, and the system keeps in memory what fits."""

import math
import os
import tempfile

import numpy as np
from numpy import ndarray
from numpy.typing import DTypeLike

from mendata_ray.errors import MendataError

IN_MEMORY = 2**22  # bytes


def empty(shape: tuple[int, ...], kind: DTypeLike) -> ndarray:
    """Its file has no name, and so goes with the array or the process."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    if size <= IN_MEMORY:
        return np.empty(shape, kind)
    try:
        with tempfile.TemporaryFile(prefix="mendata-") as file:
            if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process unexplained
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, np.dtype(kind), "w+", shape=shape))
    except OSError as error:
        raise MendataError(
            f"A worker needs {size / 2**20:,.0f} MiB in {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR on its node to a local disk with room, then repeat the command."
        ) from None
