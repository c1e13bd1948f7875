"""EfficientNet-Lite0 (Tan and Le, 2019; Liu, 2020), for inference only.

TensorFlow, which trained it, pads the far side of a map more than the near one, and torch does the
opposite. So for its weights, images and kernels are turned by half a circle, which saves padding by
hand.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.method.networks import has_bfloat16
from mendata_ray.method.views.base import Weights, scale_and_bias

STAGES = (1, 2, 2, 3, 3, 4, 1)  # the blocks in each
WIDTHS = (16, 24, 40, 80, 112, 192, 320)
KERNELS = (3, 3, 5, 3, 5, 5, 3)
BLOCKS = sum(STAGES)
HALVING_BLOCKS = (1, 3, 5, 11)
TIMM_NAMES = ("efficientnet_lite0", "tf_efficientnet_lite0")


class Conventions(NamedTuple):
    """How the network was trained. They travel among its weights; the defaults are Google's."""

    mean: Tensor = torch.tensor([127.0] * 3)  # in grey levels
    std: Tensor = torch.tensor([128.0] * 3)
    by_tensorflow: Tensor = torch.tensor(True)

    @classmethod
    def of(cls, weights: Weights) -> Self:
        return cls(**{name: weights[name] for name in cls._fields if name in weights})

    @property
    def norm_epsilon(self) -> float:
        return 1e-3 if self.by_tensorflow else 1e-5

    def turned(self, maps: Tensor) -> Tensor:
        return maps.flip(2, 3) if self.by_tensorflow else maps


@cache
def _can_fuse() -> bool:
    """These are the operators of torch's own compiler. They are not public, so they may go."""
    names = ("_reorder_convolution_weight", "_convolution_pointwise")
    return all(hasattr(torch.ops.mkldnn, name) for name in names)


class Convolution(nn.Module):
    """A stored convolution, with the batch norm that follows it folded in, and perhaps a ReLU6."""

    weight: Tensor
    bias: Tensor

    def __init__(
        self, weights: Weights, name: str, norm: str, stride: int = 1, clipped: bool = True
    ) -> None:
        super().__init__()
        conventions = Conventions.of(weights)
        scale, bias = scale_and_bias(weights, norm, conventions.norm_epsilon)
        weight = conventions.turned(weights[f"{name}.weight"] * scale[:, None, None, None])
        # Rounded for every machine, so that those with and without bfloat16 run one network.
        weight, bias = (x.bfloat16().float() for x in (weight, bias))
        self.register_buffer("weight", weight.contiguous(memory_format=torch.channels_last))
        self.register_buffer("bias", bias)
        self.stride, self.clipped = stride, clipped
        self._packed: dict[tuple[torch.dtype, int], tuple[Tensor, Tensor]] = {}

    def forward(self, maps: Tensor) -> Tensor:
        padding, groups = self.weight.shape[-1] // 2, maps.shape[1] // self.weight.shape[1]
        if maps.is_cpu and not maps.requires_grad and _can_fuse():
            return self._fused(maps, [padding] * 2, [self.stride] * 2, [1, 1], groups)
        weight, bias = self.weight.to(maps.dtype), self.bias.to(maps.dtype)
        maps = F.conv2d(maps, weight, bias, self.stride, padding, groups=groups)
        return F.relu6(maps, inplace=True) if self.clipped else maps

    def _fused(self, maps: Tensor, *geometry: list[int] | int) -> Tensor:
        """The same in one pass over memory, with the weights laid out once for this CPU."""
        if (key := (maps.dtype, maps.shape[2])) not in self._packed:
            weight, bias = self.weight.to(maps.dtype), self.bias.to(maps.dtype)
            weight = torch.ops.mkldnn._reorder_convolution_weight(weight, *geometry, maps.shape)
            self._packed[key] = (weight, bias)
        after = ("hardtanh", [0.0, 6.0]) if self.clipped else ("none", [])
        return torch.ops.mkldnn._convolution_pointwise(
            maps, *self._packed[key], *geometry, *after, ""
        )


class EfficientNetLite0(nn.Module):
    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.conventions = Conventions.of(weights)
        self.stem = Convolution(weights, "_conv_stem", "_bn0", stride=2)
        self.blocks = nn.ModuleList(_block(weights, number) for number in range(BLOCKS))

    def forward(self, images: Tensor) -> Iterator[Tensor]:
        """Each block's output, perhaps turned, for grey levels in sides that are multiples of 32.

        It is in bfloat16 where that is faster, unless it is to be differentiated.
        """
        mean, std = (x.to(images.device)[:, None, None] for x in self.conventions[:2])
        inputs = (self.conventions.turned(images).float() - mean) / std
        inputs = inputs.contiguous(memory_format=torch.channels_last)
        if has_bfloat16(inputs) and not inputs.requires_grad:
            inputs = inputs.bfloat16()
        maps = self.stem(inputs)
        for block in self.blocks:
            output = block(maps)
            maps = output.add_(maps) if output.shape == maps.shape else output
            yield maps


def _block(weights: Weights, number: int) -> nn.Sequential:
    def layer(name: str, norm: int, stride: int = 1) -> Convolution:
        names = (f"_blocks.{number}._{name}_conv", f"_blocks.{number}._bn{norm}")
        return Convolution(weights, *names, stride, clipped=name != "project")

    expand = [layer("expand", 0)] if number else []
    depthwise = layer("depthwise", 1, stride=2 if number in HALVING_BLOCKS else 1)
    return nn.Sequential(*expand, depthwise, layer("project", 2))


_NORM = ("weight", "bias", "running_mean", "running_var")


def _layers() -> Iterator[tuple[tuple[str, str], tuple[str, str], tuple[int, ...]]]:
    """Each convolution and its norm: their names here, their names in timm, and its shape."""
    yield ("_conv_stem", "_bn0"), ("conv_stem", "bn1"), (32, 3, 3, 3)
    places = [(stage, place) for stage, count in enumerate(STAGES) for place in range(count)]
    before = 32
    for number, (stage, place) in enumerate(places):
        inner, width, kernel = before * (6 if number else 1), WIDTHS[stage], KERNELS[stage]
        ours = [("expand_conv", "bn0"), ("depthwise_conv", "bn1"), ("project_conv", "bn2")]
        theirs = [("conv_pw", "bn1"), ("conv_dw", "bn2"), ("conv_pwl", "bn3")]
        shapes = [(inner, before, 1, 1), (inner, 1, kernel, kernel), (width, inner, 1, 1)]
        if not number:  # the first block does not expand
            ours, theirs, shapes = ours[1:], [("conv_dw", "bn1"), ("conv_pw", "bn2")], shapes[1:]
        here, there = f"_blocks.{number}._", f"blocks.{stage}.{place}."
        for own, other, shape in zip(ours, theirs, shapes, strict=True):
            yield (here + own[0], here + own[1]), (there + other[0], there + other[1]), shape
        before = width
    yield ("_conv_head", "_bn1"), ("conv_head", "bn2"), (1280, before, 1, 1)


def _tensors() -> Iterator[tuple[str, str, tuple[int, ...]]]:
    for own, other, shape in _layers():
        yield f"{own[0]}.weight", f"{other[0]}.weight", shape
        yield from ((f"{own[1]}.{part}", f"{other[1]}.{part}", shape[:1]) for part in _NORM)


def timm_shapes() -> dict[str, tuple[int, ...]]:
    """Of the tensors that `from_timm` takes."""
    return {other: shape for _, other, shape in _tensors()}


def from_timm(
    state: Weights, architecture: str, mean: Sequence[float], std: Sequence[float]
) -> dict[str, Tensor]:
    """timm's tensors under the names used here, with their conventions."""
    weights = {own: state[other] for own, other, _ in _tensors()}
    by_tensorflow = torch.tensor(architecture.startswith("tf_"))
    conventions = Conventions(255 * torch.tensor(mean), 255 * torch.tensor(std), by_tensorflow)
    return weights | conventions._asdict()
