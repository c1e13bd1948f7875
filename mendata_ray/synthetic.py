"""Labelled pictures of shapes, for the demo and the tests. They need no download."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import to_rgb
from mendata_ray.method.training import Labelled, to_bytes

CLASSES = ("disc", "square", "ring", "cross")


def shapes(count: int, seed: int, side: int = 32) -> Labelled:
    """One shape on a cloudy ground. As in photographs, colour varies less than brightness."""
    random = torch.Generator().manual_seed(seed)

    def between(low: float, high: float, channels: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(count, channels, 1, 1, generator=random)

    def clouds(channels: int, cells: int) -> Tensor:
        noise = torch.randn(count, channels, cells, cells, generator=random)
        return F.interpolate(noise, (side, side), mode="bicubic")

    labels = torch.arange(count) % len(CLASSES)
    axis, turn, size = torch.linspace(-1, 1, side), between(-0.3, 0.3), between(0.4, 0.65)
    x, y = axis - between(-0.25, 0.25), axis[:, None] - between(-0.25, 0.25)
    u, v = ((x * a.cos() + y * a.sin()).abs() / size for a in (turn, turn + math.pi / 2))
    radius, box = torch.hypot(u, v), torch.maximum(u, v)
    outlines = [radius, box * 1.1, 1 + ((radius - 0.8).abs() - 0.22), box.maximum(3 * u.minimum(v))]
    inside = torch.sigmoid((1 - torch.stack(outlines)[labels, torch.arange(count)]) * 16)

    texture = sum(between(0.5, 1.5) * 60 / cells * clouds(1, cells) for cells in (4, 8, 16, side))
    brightness = between(110, 200) + inside * between(90, 170) + texture
    colour = between(-40, 40, 2) + inside * between(-60, 60, 2) + 8 * clouds(2, 3)
    return Labelled(to_bytes(to_rgb(torch.cat([brightness, colour], 1))), labels, len(CLASSES))
