"""What every content view has in common, whichever network it runs.

look     mean and log deviation of each channel, after a few middle blocks
content  the deepest of those, and the network's output
sketch   coarse colours and edges, which owe nothing to the network
"""

from abc import abstractmethod

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import pooled, resampled
from mendata_ray.method.views.base import View
from mendata_ray.method.views.shake import draws_for, shaken

SKETCH = 84  # features


class ContentView(View):
    def __init__(self, sides: tuple[int, int] | None, seed: int | None) -> None:
        """`sides` are for images that fit in the first, and for the rest. None keeps their size.

        With no `seed`, images are not shaken.
        """
        super().__init__()
        self.sides, self.seed = sides, seed

    @abstractmethod
    def run(self, images: Tensor) -> list[Tensor]:
        """The look and the content, in parts, of images in grey levels."""

    def _side_for(self, images: Tensor) -> int | None:
        return self.sides and self.sides[max(images.shape[-2:]) > self.sides[0]]

    def batch_size(self, image: Tensor) -> int:
        side = self._side_for(image)  # on a CPU, more would spill the cache
        return max(8, 2**17 // (side**2 if side else image.numel() // 3))

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        # Growing waits for `forward`, so that small images wait in memory at their own size.
        is_large = self.sides is not None and max(images.shape[2:]) > self.sides[0]
        images = self.resized(images) if is_large else images
        return (images,) if self.seed is None else (images, draws_for(images, self.seed))

    def resized(self, images: Tensor) -> Tensor:
        side = self._side_for(images)
        if side is None or images.shape[2:] == (side, side):
            return images
        resized = resampled(images, side, "bicubic")
        # A GPU gives floats for bytes, and they should be the CPU's values.
        return resized if resized.dtype == images.dtype else resized.round().clamp(0, 255)

    def forward(self, images: Tensor, draws: Tensor | None = None) -> Tensor:
        images = self.resized(images).float()
        seen = images if draws is None else shaken(images, draws)
        return torch.cat([*self.run(seen), sketch(images)], 1)


def look(places: Tensor) -> Tensor:
    """Mean and log deviation of (n, places, channels)."""
    mean = places.mean(1)
    variance = (places - mean[:, None]).square().mean(1)
    return torch.cat([mean, (variance + 1e-4).log() / 2], 1)


def sketch(images: Tensor) -> Tensor:
    """Colours in 4×4 cells, and in 3×3 cells the strength of coarse edges in four directions."""
    small = pooled(images, 16)
    grey = small.mean(1, keepdim=True)
    across = grey[..., 1:-1, 2:] - grey[..., 1:-1, :-2]
    down = grey[..., 2:, 1:-1] - grey[..., :-2, 1:-1]
    edges = torch.cat([across, down, (across + down) / 2**0.5, (across - down) / 2**0.5], 1)
    edges = (pooled(edges.abs(), 3) + 4).log()  # faint edges are cheap to forge
    return torch.cat([F.avg_pool2d(small, 4).flatten(1) / 64, edges.flatten(1)], 1)
