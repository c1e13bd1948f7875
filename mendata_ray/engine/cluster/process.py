"""Setting up a Ray worker process for tensor work."""

import ctypes
from collections.abc import Mapping
from contextlib import suppress

import ray
import torch

from mendata_ray.data.images import lift_pillow_limit
from mendata_ray.data.storage import adopt

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
UNUSED_GPU = (
    "Ray assigned a GPU that torch cannot use, so the work runs on CPUs, far more slowly. "
    "Install a CUDA build of torch that suits the driver on every node."
)


def prepare(threads: int, credentials: Mapping[str, str]) -> torch.device:
    """Returns the device that Ray assigned. A process with no GPU share may still see the GPUs."""
    adopt(credentials)
    torch.set_num_threads(threads)
    lift_pillow_limit()
    # glibc hands each freed tensor back to the kernel, and the page faults cost a quarter of a run.
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**28)
    if ray.is_initialized() and ray.get_gpu_ids():
        if torch.cuda.is_available():
            return torch.device("cuda")
        if torch.backends.mps.is_available():
            return torch.device("mps")
    return torch.device("cpu")


def release_memory() -> None:
    """Hand back what `prepare` lets the allocator keep, when one phase's buffers are done with."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
