"""EfficientNet-Lite0 (Tan and Le, 2019; Liu, 2020), for inference only.

TensorFlow, which trained it, pads the far side of a map more than the near one, and torch does the
opposite. So for its weights, images and kernels are turned by half a circle, which saves padding by
hand.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.classifiers.networks import has_bfloat16
from mendata_ray.method.views.base import Weights, scale_and_bias

STAGES = (1, 2, 2, 3, 3, 4, 1)  # the blocks in each
BLOCKS = sum(STAGES)
HALVING_BLOCKS = (1, 3, 5, 11)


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

    def forward(self, maps: Tensor) -> Tensor:
        padding, groups = self.weight.shape[-1] // 2, maps.shape[1] // self.weight.shape[1]
        weight, bias = self.weight.to(maps.dtype), self.bias.to(maps.dtype)
        maps = F.conv2d(maps, weight, bias, self.stride, padding, groups=groups)
        return F.relu6(maps, inplace=True) if self.clipped else maps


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
