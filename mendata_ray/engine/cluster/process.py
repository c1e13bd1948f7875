"""Setting up a Ray worker process for tensor work."""

import ctypes
import warnings
from collections.abc import Mapping
from contextlib import suppress

import ray
import torch

from mendata_ray.images.decoding import lift_pillow_limit
from mendata_ray.storage.credentials import adopt

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
UNUSED_GPU = (
    "Ray assigned a GPU that torch cannot use, so the work runs on CPUs, far more slowly. "
    "Install a CUDA build of torch that suits the GPU and its driver on every node."
    " `mendata doctor` says more."
)


def prepare(threads: int, credentials: Mapping[str, str]) -> torch.device:
    """Returns the device that Ray assigned. A process with no GPU share may still see the GPUs."""
    adopt(credentials)
    torch.set_num_threads(threads)
    lift_pillow_limit()
    # Ray's arrays are read-only, and nothing here writes to them.
    warnings.filterwarnings("ignore", "The given NumPy array is not writable")
    # glibc hands each freed tensor back to the kernel, and the page faults cost a quarter of a run.
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**28)
    has_share = ray.is_initialized() and ray.get_gpu_ids()
    usable = (gpu for gpu in (gpus() if has_share else ()) if fault_of(gpu) is None)
    return next(usable, torch.device("cpu"))


def gpus() -> list[torch.device]:
    """The kinds that torch says it has."""
    kinds = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    return [torch.device(kind) for kind, is_there in kinds.items() if is_there]


def fault_of(device: torch.device) -> str | None:
    """A GPU that is too old for this torch is available all the same, until it has to compute."""
    try:
        ones = torch.ones(1, 1, 3, 3, device=device)
        total = torch.conv2d(ones, ones).relu().item()
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().partition("\n")[0]
    return None if total == 9 else "it gives wrong sums"


def node() -> str:
    return str(ray.get_runtime_context().get_node_id())


def release_memory() -> None:
    """Hand back what `prepare` lets the allocator keep, when one phase's buffers are done with."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
