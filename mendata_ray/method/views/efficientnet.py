"""EfficientNet-Lite0 (Tan and Le, 2019; Liu, 2020), for inference only."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.method.views.base import Weights

BLOCKS = 16
HALVING_BLOCKS = (1, 3, 5, 11)
NORM_EPSILON = 1e-3


class Convolution(nn.Module):
    """A stored convolution, with the batch norm that follows it folded into its weights."""

    weight: Tensor
    bias: Tensor

    def __init__(self, weights: Weights, name: str, norm: str, stride: int = 1) -> None:
        super().__init__()
        scale = weights[f"{norm}.weight"] / (weights[f"{norm}.running_var"] + NORM_EPSILON).sqrt()
        weight = weights[f"{name}.weight"] * scale[:, None, None, None]
        self.register_buffer("weight", weight.contiguous(memory_format=torch.channels_last))
        self.register_buffer(
            "bias", weights[f"{norm}.bias"] - scale * weights[f"{norm}.running_mean"]
        )
        self.stride = stride

    def forward(self, maps: Tensor) -> Tensor:
        padding, groups = self.weight.shape[-1] // 2, maps.shape[1] // self.weight.shape[1]
        if self.stride == 2:  # TensorFlow, which trained it, pads the far side by one pixel more
            maps, padding = F.pad(maps, (padding - 1, padding) * 2), 0
        return F.conv2d(maps, self.weight, self.bias, self.stride, padding, groups=groups)


class EfficientNetLite0(nn.Module):
    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.stem = Convolution(weights, "_conv_stem", "_bn0", stride=2)
        self.blocks = nn.ModuleList(_block(weights, number) for number in range(BLOCKS))

    def forward(self, images: Tensor) -> Iterator[Tensor]:
        """The output of each block, for images in grey levels whose sides are multiples of 32."""
        inputs = ((images - 127) / 128).contiguous(memory_format=torch.channels_last)
        maps = F.relu6(self.stem(inputs), inplace=True)
        for block in self.blocks:
            output = block(maps)
            maps = output + maps if output.shape == maps.shape else output
            yield maps


def _block(weights: Weights, number: int) -> nn.Sequential:
    def layer(name: str, norm: int, stride: int = 1) -> Convolution:
        prefix = f"_blocks.{number}"
        return Convolution(weights, f"{prefix}._{name}_conv", f"{prefix}._bn{norm}", stride)

    expand = [layer("expand", 0), nn.ReLU6(inplace=True)] if number else []
    depthwise = layer("depthwise", 1, stride=2 if number in HALVING_BLOCKS else 1)
    return nn.Sequential(*expand, depthwise, nn.ReLU6(inplace=True), layer("project", 2))
