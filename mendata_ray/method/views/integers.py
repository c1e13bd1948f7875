"""A convolution that a CPU can run on bytes, which is twice as fast as on floats, or more.

Its weights are rounded for both. So a GPU, or whoever wants gradients, runs the same network, and
only spares the maps their rounding.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

TOP = 255  # of a map. The caller scales each channel to fit
STEPS = 63  # of a weight, either way. Some CPUs add two products in 16 bits, which 127 would pass


def rounded(kernels: Tensor) -> Tensor:
    """To whole numbers, each making up for the error of the one before it in its kernel.

    Neighbouring places of a map are alike, so a kernel's errors would otherwise add up.
    """
    sums = kernels.flatten(2).cumsum(2).round()
    return F.pad(sums, (1, 0)).diff().view_as(kernels)


def in_bytes(maps: Tensor) -> Tensor:
    """For maps that are not negative. Floats become bytes faster by way of wider integers."""
    return maps.clamp(max=TOP).round_().int().byte()


class Convolution(nn.Module):
    """Takes maps from 0 to TOP, as floats or, if `has_byte_kernels`, as bytes."""

    weight: Tensor
    bias: Tensor
    step: Tensor

    def __init__(self, weight: Tensor, bias: Tensor, stride: int = 1) -> None:
        super().__init__()
        step = weight.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-12) / STEPS
        weight = (rounded(weight / step) * step).float()
        self.register_buffer("weight", weight.contiguous(memory_format=torch.channels_last))
        self.register_buffer("bias", bias.float())
        self.register_buffer("step", step.float(), persistent=False)
        self.geometry = ([stride] * 2, [weight.shape[2] // 2] * 2, [1, 1], 1)
        self._packed: dict[torch.Size, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_packed": {}}  # they suit this CPU alone

    def forward(self, maps: Tensor) -> Tensor:
        """Floats."""
        if maps.is_floating_point():
            return F.conv2d(maps, self.weight, self.bias, *self.geometry)
        return self._on_bytes(maps, torch.float32, "none")

    def clipped(self, maps: Tensor) -> Tensor:
        """From 0 to TOP, and of the type that it was given."""
        if maps.is_floating_point():
            return self(maps).clamp(0, TOP)
        return self._on_bytes(maps, None, "relu")

    def _on_bytes(self, maps: Tensor, kind: torch.dtype | None, ending: str) -> Tensor:
        operators, step, size = torch.ops.onednn, self.step.flatten(), maps.shape[2:]
        if size not in self._packed:
            whole = (self.weight / self.step).round().to(torch.int8).contiguous()
            packing = (step, 1.0, 0, *self.geometry, maps.shape)
            self._packed[size] = operators.qconv_prepack(whole, *packing)
        # Maps, weights and output each have a scale, and a number that stands for zero.
        weights = (self._packed[size], step, torch.zeros_like(step, dtype=torch.long), self.bias)
        output: Any = (1.0, 0, kind, ending, [], "")
        return operators.qconv2d_pointwise(maps, 1.0, 0, *weights, *self.geometry, *output)


@cache
def has_byte_kernels() -> bool:
    """They belong to torch's own compiler: they may change, and are quick only on x86."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    random = torch.Generator().manual_seed(0)
    trial = Convolution(torch.randn(16, 16, 3, 3, generator=random).sign() / 16, torch.ones(16))
    maps = torch.randint(TOP + 1, (2, 6, 6, 16), generator=random).permute(0, 3, 1, 2)
    try:
        errors = [run(maps.byte()) - run(maps.float()) for run in (trial, trial.clipped)]
    except (AttributeError, RuntimeError):
        return False
    return bool(torch.cat(errors).abs().max() < 1)
