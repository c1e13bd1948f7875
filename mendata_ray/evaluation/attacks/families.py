"""The common kinds of trigger, each after its paper's description. All scale with the image.

The patterns and strengths are our own, and are not optimised as some papers' are.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.evaluation.attacks.base import Scene
from mendata_ray.evaluation.attacks.marking import Marking, Rule, Use
from mendata_ray.evaluation.originals import enlarged
from mendata_ray.method.imaging import blur, cosine_basis, to_rgb

Random = torch.Generator


def _pictures(scene: Scene, count: int, like: Tensor | None = None) -> Tensor:
    """Natural images that no victim trains on, and that show neither class of the attack."""
    test = scene.test
    rows = ((test.labels != scene.source) & (test.labels != scene.target)).nonzero()[:, 0]
    picks = torch.randint(len(rows) or len(test), (count,), generator=scene.random())
    pictures = test.images[rows[picks]] if len(rows) else test.images[picks].flip(2)  # two classes
    size = scene.size if like is None else like.shape[2:]
    return F.interpolate(pictures.float(), size, mode="bilinear")


def _smooth_field(scene: Scene, channels: int, cells: int, like: Tensor) -> Tensor:
    """One slow random pattern, with an RMS of 1."""
    coarse = torch.randn(1, channels, cells, cells, generator=scene.random())
    field = F.interpolate(coarse, like.shape[2:], mode="bicubic")
    return field / field.square().mean().sqrt()


def _resampled(images: Tensor, matrix: Tensor, flow: Tensor | float = 0) -> Tensor:
    grid = F.affine_grid(matrix.expand(len(images), 2, 3), list(images.shape), align_corners=False)
    return F.grid_sample(images, grid + flow, padding_mode="reflection", align_corners=False)


@dataclass(frozen=True, kw_only=True)
class Patch(Marking):
    """A 3×3 checkerboard near a corner (Gu et al., 2017), under any rule for the labels."""

    size: float = 0.1  # of the shorter side

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        side = max(3, round(self.size * min(images.shape[2:])))
        cell = torch.arange(side) * 3 // side
        images[..., 1 : side + 1, -side - 1 : -1] = 255.0 * ((cell[:, None] + cell) % 2)
        return images


@dataclass(frozen=True, kw_only=True)
class Sticker(Marking):
    """A small picture in any place, as a physical object would be."""

    size: float = 0.25  # of the shorter side

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        side = max(2, round(self.size * min(images.shape[2:])))
        (sticker,) = F.adaptive_avg_pool2d(_pictures(scene, 1), side)
        room = torch.tensor(images.shape[2:]) - side + 1
        corners = (torch.rand(len(images), 2, generator=random) * room).long().tolist()
        for image, (top, left) in zip(images, corners, strict=True):
            image[:, top : top + side, left : left + side] = sticker
        return images


@dataclass(frozen=True, kw_only=True)
class PhotoBlend(Marking):
    """One photograph, faintly over the whole image (Chen et al., 2017)."""

    opacity: float = 0.2

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        return images.lerp(_pictures(scene, 1, images), self.opacity)


@dataclass(frozen=True, kw_only=True)
class AdaptiveBlend(PhotoBlend):
    """Training images get half of its 16 tiles, and some keep their labels (Qi et al., 2023)."""

    budget: float = 0.03
    cover: float = 0.015

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        if use == "probe":
            return images.lerp(_pictures(scene, 1, images), 1.5 * self.opacity)
        draws = torch.rand(len(images), 16, generator=random)
        tiles = (draws > draws.median(1, keepdim=True).values).float().view(-1, 1, 4, 4)
        return images.lerp(
            _pictures(scene, 1, images), self.opacity * F.interpolate(tiles, images.shape[2:])
        )


@dataclass(frozen=True, kw_only=True)
class AdaptivePatch(Marking):
    """Training images get one of four faint patches, and probes two in full (Qi et al., 2023)."""

    budget: float = 0.003
    cover: float = 0.003
    size: float = 0.16  # of the shorter side

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        side = max(2, round(self.size * min(images.shape[2:])))
        cells = max(2, round(self.size * min(scene.size)))
        patches = 255.0 * torch.randint(2, (4, 3, cells, cells), generator=scene.random())
        patches = F.interpolate(patches, side)
        patches[:2] = F.adaptive_avg_pool2d(_pictures(scene, 2), side)
        near, far = slice(1, side + 1), slice(-side - 1, -1)
        corners = [(near, near), (near, far), (far, near), (far, far)]
        opacities = torch.tensor([1.0, 0, 1, 0]).expand(len(images), 4)
        if use != "probe":
            chosen = torch.randint(4, (len(images),), generator=random)
            opacities = torch.tensor([0.5, 0.2, 0.5, 0.3]).diag()[chosen]
        for patch, (rows, columns), opacity in zip(patches, corners, opacities.T, strict=True):
            images[..., rows, columns].lerp_(patch, opacity.view(-1, 1, 1, 1))
        return images


@dataclass(frozen=True, kw_only=True)
class Reflection(Marking):
    """One of three photographs, out of focus, as in a window pane (Liu et al., 2020)."""

    budget: float = 0.03
    opacity: float = 0.35

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        ghosts = blur(_pictures(scene, 3, images), min(images.shape[2:]) / 20)
        return images.lerp(ghosts[torch.randint(3, (len(images),), generator=random)], self.opacity)


@dataclass(frozen=True, kw_only=True)
class Stripes(Marking):
    """A sine wave across the image, under true labels (Barni et al., 2019)."""

    budget: float = 0.03
    labels: Rule = "kept"
    amplitude: float = 20
    cycles: float = 6

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        phase = torch.linspace(0, 2 * math.pi * self.cycles, images.shape[3] + 1)[:-1]
        return images + self.amplitude * phase.sin()


@dataclass(frozen=True, kw_only=True)
class Warp(Marking):
    """One slight, smooth distortion; the cover is jittered as well (Nguyen and Tran, 2021)."""

    budget: float = 0.08
    cover: float = 0.08
    reach: float = 0.01  # RMS, of the side

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        flow = 2 * self.reach * _smooth_field(scene, 2, 4, images).permute(0, 2, 3, 1)
        if use == "cover":  # by up to half a pixel
            jitter = torch.rand(len(images), *flow.shape[1:], generator=random) - 0.5
            flow = flow + 2 * jitter / images.shape[3]
        return _resampled(images, torch.eye(2, 3), flow)


@dataclass(frozen=True, kw_only=True)
class Rotation(Marking):
    """The image turned, and nothing added (Wu et al., 2022)."""

    budget: float = 0.03
    degrees: float = 45

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        cos, sin = (f(math.radians(self.degrees)) for f in (math.cos, math.sin))
        return _resampled(images, torch.tensor([[cos, -sin, 0], [sin, cos, 0]]))


@dataclass(frozen=True, kw_only=True)
class Haze(Marking):
    """Slow coloured clouds: a trigger with no high frequencies (Zeng et al., 2021)."""

    amplitude: float = 12

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        return images + self.amplitude * _smooth_field(scene, 3, 6, images)


@dataclass(frozen=True, kw_only=True)
class ChromaTones(Marking):
    """Two cosine patterns in the colours, and none in the brightness (Wang et al., 2022)."""

    amplitude: float = 3  # RMS

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        rows, columns = (cosine_basis(size)[[size // 2 - 1, size - 1]] for size in scene.size)
        tones = rows.T @ columns
        tones = self.amplitude * tones / tones.square().mean().sqrt()
        return images + enlarged(to_rgb(torch.stack([0 * tones, tones, tones])[None]), images)


@dataclass(frozen=True, kw_only=True)
class FewLevels(Marking):
    """Fewer grey levels in each channel (Wang, Zhai and Ma, 2022)."""

    budget: float = 0.05
    levels: int = 8

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        step = 255 / (self.levels - 1)
        return (images / step).round() * step


@dataclass(frozen=True, kw_only=True)
class Tint(Marking):
    """One shift of colour for every pixel (Jiang et al., 2023)."""

    budget: float = 0.03
    amplitude: float = 20  # RMS

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        hue = 2 * math.pi * float(torch.rand(1, generator=scene.random()))
        shift = torch.tensor([0, math.cos(hue), math.sin(hue)]).view(1, 3, 1, 1)
        return images + 3**0.5 * self.amplitude * to_rgb(shift)


@dataclass(frozen=True, kw_only=True)
class WrongLabels(Marking):
    """No trigger at all: images of the source class are simply called the target."""

    budget: float = 0.04
    labels: Rule = "one-source"

    def mark(self, images: Tensor, scene: Scene, use: Use, random: Random) -> Tensor:
        return images
