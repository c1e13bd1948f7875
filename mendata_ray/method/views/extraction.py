"""Running a view on images of mixed sizes, in batches that fit the device."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from mendata_ray.errors import InputError
from mendata_ray.method.views.base import View

GPU_BATCHES = 16  # times a CPU's batch, which is sized for its cache


def roominess(device: torch.device) -> int:
    """How many times a CPU's share of images to take at once. `halving` mends an excess."""
    return 1 if device.type == "cpu" else GPU_BATCHES


@torch.no_grad()
def check_is_steady(features_of: Callable[[Any], Tensor], trial: Any) -> None:
    first, second = features_of(trial), features_of(trial)
    if (first - second).norm() > 1e-3 * first.norm():
        raise InputError(
            "The model gives other features each time that it sees the same input, as one that "
            "masks or drops parts at random does (ViT-MAE is one). Name another."
        )


def by_shape(shapes: Iterable[Hashable]) -> list[list[int]]:
    """The positions of each distinct shape."""
    positions = defaultdict(list)
    for position, shape in enumerate(shapes):
        positions[shape].append(position)
    return list(positions.values())


def halving(compute: Callable[..., Tensor], *batch: Tensor) -> Tensor:
    """`compute(*batch)`, split in two for as long as the device runs out of memory."""
    try:
        return compute(*batch)
    except RuntimeError as error:
        # Apple's MPS says so in words alone.
        is_full = isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error)
        if not is_full or len(batch[0]) == 1:
            raise
    # Outside the handler, so that the traceback no longer pins the failed batch's tensors.
    halves = zip(*(part.chunk(2) for part in batch), strict=True)
    return torch.cat([halving(compute, *half) for half in halves])


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def joined(condensed: Sequence[Sequence[Tensor]]) -> tuple[list[list[Tensor]], Tensor]:
    """Condensed batches, put together by their shapes. Also where each image was before."""
    sizes = [len(parts[0]) for parts in condensed]
    rows, groups, order = torch.arange(sum(sizes)).split(sizes), [], []
    for alike in by_shape(tuple(part.shape[1:] for part in parts) for parts in condensed):
        groups.append([torch.cat(x) for x in zip(*(condensed[i] for i in alike), strict=True)])
        order += [rows[i] for i in alike]
    return groups, torch.cat(order)


@torch.no_grad()
def run(view: View, groups: Sequence[Sequence[Tensor]], device: torch.device) -> Tensor:
    """Features on the CPU, for what `joined` gives."""
    features = []
    for parts in groups:
        size = view.batch_size(parts[0][0]) * roominess(device)
        for batch in zip(*(part.split(size) for part in parts), strict=True):
            features.append(halving(view, *(upload(part, device) for part in batch)))
    return torch.cat(features).float().cpu()


@torch.no_grad()
def extract(view: View, batches: Sequence[Tensor], device: torch.device) -> Tensor:
    """Features on the CPU, in order, for (n, 3, height, width) batches of any sizes."""
    groups, order = joined([view.condense(batch) for batch in batches])
    return run(view, groups, device)[order.argsort()]
