"""EfficientNet-Lite0 (Tan and Le, 2019; Liu, 2020), for inference only.

TensorFlow, which trained it, pads the far side of a map more than the near one, and torch does the
opposite. So images and kernels are turned by half a circle here, which saves padding by hand.
"""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.method.networks import has_bfloat16
from mendata_ray.method.views.base import Weights

BLOCKS = 16
HALVING_BLOCKS = (1, 3, 5, 11)
NORM_EPSILON = 1e-3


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
        scale = weights[f"{norm}.weight"] / (weights[f"{norm}.running_var"] + NORM_EPSILON).sqrt()
        weight = (weights[f"{name}.weight"] * scale[:, None, None, None]).flip(2, 3)
        bias = weights[f"{norm}.bias"] - scale * weights[f"{norm}.running_mean"]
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
        self.stem = Convolution(weights, "_conv_stem", "_bn0", stride=2)
        self.blocks = nn.ModuleList(_block(weights, number) for number in range(BLOCKS))

    def forward(self, images: Tensor) -> Iterator[Tensor]:
        """Each block's output, turned, for images in grey levels whose sides are multiples of 32.

        It is in bfloat16 where that is faster, unless it is to be differentiated.
        """
        inputs = ((images.flip(2, 3).float() - 127) / 128).contiguous(
            memory_format=torch.channels_last
        )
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
