"""What every feature extractor offers, and batching for images of mixed sizes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

Views = tuple[Tensor, ...]


class Extractor(nn.Module):
    """A frozen map f from images to features: `f(*f.view(images))` has shape (n, d).

    Images are (n, 3, height, width) in grey levels, 0 to 255, as bytes or floats. `view` is the
    cheap part that depends on the image size, so that `forward` can take full batches.
    """

    def view(self, images: Tensor) -> Views:
        return (images,)

    def batch_size(self, view: Tensor) -> int:
        """How many images to take at once, given the first view of one."""
        return max(1, 2**17 // (view.numel() // 3))


def by_shape(images: Sequence[Tensor], batch_size: Callable[[Tensor], int]) -> Iterator[list[int]]:
    """Positions of same-shaped images, in batches."""
    positions = defaultdict(list)
    for position, image in enumerate(images):
        positions[image.shape].append(position)
    for alike in positions.values():
        size = batch_size(images[alike[0]])
        for start in range(0, len(alike), size):
            yield alike[start : start + size]


def halving(compute: Callable[..., Tensor], *batch: Tensor) -> Tensor:
    """`compute(*batch)`, split in two for as long as the device runs out of memory."""
    try:
        return compute(*batch)
    except torch.OutOfMemoryError:
        if len(batch[0]) == 1:
            raise
    # Outside the handler, so that the traceback no longer pins the failed batch's tensors.
    halves = zip(*(part.chunk(2) for part in batch), strict=True)
    return torch.cat([halving(compute, *half) for half in halves])


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def extract(extractor: Extractor, images: Sequence[Tensor], device: torch.device) -> Tensor:
    """Features on the CPU, one row for each (3, height, width) image."""
    return extract_views(extractor, [extractor.view(image[None]) for image in images], device)


@torch.no_grad()
def extract_views(extractor: Extractor, views: Sequence[Views], device: torch.device) -> Tensor:
    order, features = [], []
    for batch in by_shape([view[0] for view in views], extractor.batch_size):
        parts = zip(*(views[position] for position in batch), strict=True)
        features.append(halving(extractor, *(upload(torch.cat(part), device) for part in parts)))
        order += batch
    return torch.cat(features).float().cpu()[torch.tensor(order).argsort()]
