"""The content view: an image as an ImageNet network sees it.

look     mean and log deviation of each channel after four middle blocks   512 features
content  the last of those blocks, and the final block's channel means     544
sketch   coarse colours and edges, which owe nothing to the network         84
"""

from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.config import ExtractorConfig
from mendata_ray.method.views.base import Layout, View, Weights
from mendata_ray.method.views.efficientnet import BLOCKS, EfficientNetLite0
from mendata_ray.method.views.spectrum import FEATURES, PatchSpectrum

MIDDLE_BLOCKS = (2, 4, 7, 10)
SMALL, LARGE = 96, 160  # input sides: for images that fit in the first, and for the rest
SKETCH = 84  # features


def sketch(images: Tensor) -> Tensor:
    """Colours in 4×4 cells, and in 3×3 cells the strength of coarse edges in four directions."""
    cell, odd = divmod(images.shape[2], 16)  # the plain pool is the same, and much faster
    small = F.adaptive_avg_pool2d(images, 16) if odd else F.avg_pool2d(images, cell)
    grey = small.mean(1, keepdim=True)
    across, down = (
        grey[..., 1:-1, 2:] - grey[..., 1:-1, :-2],
        grey[..., 2:, 1:-1] - grey[..., :-2, 1:-1],
    )
    edges = torch.cat([across, down, (across + down) / 2**0.5, (across - down) / 2**0.5], 1)
    edges = (F.adaptive_avg_pool2d(edges.abs(), 3) + 4).log()  # faint edges are cheap to forge
    return torch.cat([F.avg_pool2d(small, 4).flatten(1) / 64, edges.flatten(1)], 1)


def resized(images: Tensor, side: int) -> Tensor:
    if images.shape[2:] == (side, side):
        return images
    # Bytes take torch's much faster integer kernel, which only the CPU has.
    images = images if images.is_cpu else images.float()
    return F.interpolate(images, (side, side), mode="bicubic", antialias=True)


class ContentView(View):
    weights = "installed"
    layout = Layout(
        {"look": slice(0, 512)},
        content=slice(288, 832),
        sketch=slice(832, 916),
        coarse=(512, 832, 916),
    )

    def __init__(self, weights: Weights, side: int | None = None) -> None:
        super().__init__()
        self.network, self.side = EfficientNetLite0(weights), side

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        return cls(weights, config.size)

    def _side_for(self, images: Tensor) -> int:
        return self.side or (SMALL if max(images.shape[-2:]) <= SMALL else LARGE)

    def batch_size(self, image: Tensor) -> int:
        return max(8, 2**17 // self._side_for(image) ** 2)  # on a CPU, more would spill the cache

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        # Growing waits for `forward`, so that small images wait in memory at their own size.
        return (self._resized(images) if max(images.shape[2:]) > SMALL else images,)

    def _resized(self, images: Tensor) -> Tensor:
        return resized(images, self._side_for(images))

    def forward(self, images: Tensor) -> Tensor:
        images, features = self._resized(images), []
        for number, maps in enumerate(self.network(images)):
            if number in MIDDLE_BLOCKS:
                places = maps.float().permute(0, 2, 3, 1).flatten(1, 2)
                mean = places.mean(1)
                variance = (places - mean[:, None]).square().mean(1)
                features += [mean, (variance + 1e-4).log() / 2]
            elif number == BLOCKS - 1:
                features.append(maps.float().mean((2, 3)))
        return torch.cat([*features, sketch(images.float())], 1)


class BothViews(View):
    """The spectrum and a content view, side by side. Each finds what the other misses."""

    weights = "installed"
    layout = ContentView.layout.after("spectrum", FEATURES)

    def __init__(self, spectrum: PatchSpectrum, content: View) -> None:
        super().__init__()
        self.spectrum, self.content = spectrum, content
        self.layout = content.layout.after("spectrum", FEATURES)

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        return cls(PatchSpectrum.build(config, weights), ContentView(weights))

    def batch_size(self, image: Tensor) -> int:
        return 4 * self.content.batch_size(image)

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        return (*self.content.condense(images), *self.spectrum.condense(images))

    def forward(self, images: Tensor, *parts: Tensor) -> Tensor:
        size = self.content.batch_size(images[0]) if images.is_cpu else len(images)
        content = map(self.content, images.split(size))
        return torch.cat([self.spectrum(*parts), torch.cat(list(content))], 1)
