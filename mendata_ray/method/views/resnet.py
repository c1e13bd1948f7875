"""The view of the default network, ResNet-18 (He et al., 2016), made quick for a CPU.

To fit a byte, each channel is scaled by the range that its batch norm states. So no images are
needed to calibrate it, and none can upset it.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.method.views.base import LOOK, NETWORK, Layout, Weights, scale_and_bias
from mendata_ray.method.views.content import ContentView, look
from mendata_ray.method.views.integers import TOP, Convolution, has_byte_kernels, in_bytes
from mendata_ray.method.views.network import LOOK_CHANNELS, narrowed

DEVIATIONS = 9.0  # above its mean that a channel reaches. Fewer clip more, and more round more
NORM_EPSILON = 1e-5
MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # of ImageNet's colours
BLOCKS = [f"layer{stage}.{block}" for stage in (1, 2, 3, 4) for block in (0, 1)]


class Spread(NamedTuple):
    """Of each channel, before its ReLU."""

    mean: Tensor
    deviation: Tensor

    @classmethod
    def after(cls, weights: Weights, norm: str) -> Self:
        return cls(weights[f"{norm}.bias"], weights[f"{norm}.weight"].abs())

    def plus(self, other: "Spread") -> "Spread":
        return Spread(self.mean + other.mean, self.deviation.hypot(other.deviation))

    @property
    def gain(self) -> Tensor:
        """What brings its range to a byte's. A channel that is all but dead states no range."""
        top = self.mean + DEVIATIONS * self.deviation
        return TOP / top.clamp(min=top.max() / 20)


def _folded(
    weights: Weights, name: str, norm: str, given: Tensor, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """Weight and bias, for maps that come times `given` and are to leave times `gain`."""
    scale, bias = scale_and_bias(weights, norm, NORM_EPSILON)
    weight = weights[f"{name}.weight"] * (scale * gain).view(-1, 1, 1, 1) / given.view(-1, 1, 1)
    return weight, bias * gain


class Block(nn.Module):
    """Its maps come times the gain of `given`, and leave times its own.

    They pass from block to block as floats. All in bytes, the network has three times the error.
    """

    gain: Tensor
    carried: Tensor

    def __init__(self, weights: Weights, name: str, given: Spread) -> None:
        super().__init__()

        def layer(own: str, norm: str, before: Spread, after: Spread, stride: int) -> Convolution:
            names = (f"{name}.{own}", f"{name}.{norm}")
            return Convolution(*_folded(weights, *names, before.gain, after.gain), stride)

        halves = f"{name}.downsample.0.weight" in weights
        inner, kept = Spread.after(weights, f"{name}.bn1"), given._replace(mean=given.mean.relu())
        kept = Spread.after(weights, f"{name}.downsample.1") if halves else kept
        self.spread = kept.plus(Spread.after(weights, f"{name}.bn2"))
        self.register_buffer("gain", self.spread.gain.float())
        self.first = layer("conv1", "bn1", given, inner, 1 + halves)
        self.second = layer("conv2", "bn2", inner, self.spread, 1)
        self.shortcut = None
        if halves:
            self.shortcut = layer("downsample.0", "downsample.1", given, self.spread, 2)
        else:
            self.register_buffer("carried", (self.spread.gain / given.gain).float().view(-1, 1, 1))

    def forward(self, maps: Tensor, on_bytes: bool) -> Tensor:
        given = in_bytes(maps) if on_bytes else maps.clamp(max=TOP)
        added = self.second(self.first.clipped(given))
        if self.shortcut is None:
            return added.addcmul_(maps, self.carried).relu_()
        return added.add_(self.shortcut(given)).relu_()


class ResNet18(ContentView):
    """It reads what `Network` would: a look after each of three stages, and the last one's mean."""

    layout = Layout(
        {LOOK: slice(0, 512)},
        {NETWORK: slice(320, 1024)},
        sketch=slice(1024, 1108),
        coarse=(slice(512, 1024), slice(1024, 1108)),
    )
    stem: Tensor
    bias: Tensor
    mean: Tensor

    def __init__(self, weights: Weights, sides: tuple[int, int], seed: int | None) -> None:
        super().__init__(sides, seed)
        # In doubles, so that every machine rounds them to the same floats.
        weights = {name: tensor.double() for name, tensor in weights.items()}
        spread = Spread.after(weights, "bn1")
        stem, bias = _folded(weights, "conv1", "bn1", 255 * torch.tensor(STD), spread.gain)
        self.register_buffer("stem", stem.float().contiguous(memory_format=torch.channels_last))
        self.register_buffer("bias", bias.float())
        self.register_buffer("mean", 255 * torch.tensor(MEAN).view(3, 1, 1))
        self.blocks = nn.ModuleList()
        for name in BLOCKS:
            self.blocks.append(block := Block(weights, name, spread))
            spread = block.spread

    def run(self, images: Tensor) -> list[Tensor]:
        with torch.autocast("cuda", enabled=images.is_cuda):
            *middle, last = self._stages(images)
        return [*(look(narrowed(places, LOOK_CHANNELS)) for places in middle), last.mean(1)]

    def _stages(self, images: Tensor) -> Iterator[Tensor]:
        """(n, places, channels) after each."""
        on_bytes = images.is_cpu and not images.requires_grad and has_byte_kernels()
        images = (images - self.mean).contiguous(memory_format=torch.channels_last)
        maps = F.max_pool2d(F.conv2d(images, self.stem, self.bias, 2, 3), 3, 2, 1).relu_()
        for number, block in enumerate(self.blocks):
            maps = block(maps, on_bytes)
            if number % 2:
                yield maps.permute(0, 2, 3, 1).flatten(1, 2).float() / block.gain
