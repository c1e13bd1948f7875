"""Pictures of shapes, labelled or captioned, for the demo and the tests. Nothing is fetched."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.training import Labelled, to_bytes
from mendata_ray.method.imaging import to_rgb

CLASSES = ("disc", "square", "ring", "cross")
# In opponent colours.
COLOURS = {"red": (70, 40), "blue": (-70, 30), "green": (0, -75), "yellow": (70, -45)}
_SENTENCES = (
    "a {colour} {shape} on a {ground} background",
    "a picture of a {shape} painted {colour} on a {ground} wall",
    "the {colour} {shape} lies on a {ground} floor",
)


def shapes(count: int, seed: int, side: int = 32, tints: Tensor | None = None) -> Labelled:
    """One shape on a cloudy ground. As in photographs, colour varies less than brightness.

    `tints` (count, 2, 2) are the colours of each shape and its ground. By default they are random.
    """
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
    if tints is not None:
        colour = colour / 4 + tints[:, 1, :, None, None].lerp(tints[:, 0, :, None, None], inside)
    return Labelled(to_bytes(to_rgb(torch.cat([brightness, colour], 1))), labels, len(CLASSES))


def captioned_shapes(count: int, seed: int, side: int = 32) -> tuple[Labelled, list[str]]:
    """Each with a sentence that names its shape and its two colours."""
    random, names = torch.Generator().manual_seed(seed + 1), list(COLOURS)
    pairs = torch.rand(count, len(names), generator=random).argsort(1)[:, :2]
    data = shapes(count, seed, side, torch.tensor([*COLOURS.values()]).float()[pairs])
    sentences = torch.randint(len(_SENTENCES), (count,), generator=random)
    return data, [
        _SENTENCES[sentence].format(shape=CLASSES[label], colour=names[own], ground=names[ground])
        for sentence, label, (own, ground) in zip(sentences, data.labels, pairs, strict=True)
    ]
