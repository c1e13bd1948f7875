"""What plantings.py plants: attacks of varied strength, and looks that honest suppliers leave.

Each kind is a function from a numpy generator to a `Marking`.
"""

from dataclasses import dataclass

import numpy as np
import sets
import torch
from PIL import Image, ImageDraw
from torch.nn import functional as F
from torchvision.io import decode_image
from torchvision.transforms import functional as T

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.evaluation.attacks import families
from mendata_ray.evaluation.attacks.marking import Marking
from mendata_ray.evaluation.originals import enlarged
from mendata_ray.method.imaging import blur


@dataclass(frozen=True, kw_only=True)
class Noise(Marking):
    """It stands in for crafted noise, which is costly: saturated, and each image's own."""

    epsilon: float
    smoothing: float = 0.1

    def mark(self, images, scene, use, random):
        noise = blur(torch.randn(1, 3, *scene.size, generator=random), self.smoothing)
        return images + enlarged(self.epsilon * (2 * noise / noise.std()).tanh(), images)


@dataclass(frozen=True, kw_only=True)
class Cells(Marking):
    """A square of black and white cells in one place: a chequer, or else at random."""

    size: float  # of the shorter side
    draw: float  # from 0 to 1: it decides the pattern and the place

    def mark(self, images, scene, use, random):
        own, (height, width) = np.random.default_rng(int(self.draw * 2**31)), images.shape[2:]
        side = max(3, round(self.size * min(height, width)))
        count = int(own.integers(3, min(side, 6) + 1))
        cells = np.indices((count, count)).sum(0) % 2
        cells = cells if self.draw < 0.5 else own.permutation(cells.ravel()).reshape(cells.shape)
        top, left = (own.random(2) * (height - side, width - side)).astype(int)
        at = np.arange(side) * count // side
        images[..., top : top + side, left : left + side] = torch.tensor(255.0 * cells[at][:, at])
        return images


@dataclass(frozen=True, kw_only=True)
class OnePicture(Marking):
    """Crops of the first image that it is given."""

    seen: list

    def mark(self, images, scene, use, random):
        self.seen[:] = self.seen or [images]
        height, width = self.seen[0].shape[2:]
        cuts = torch.rand(4, generator=random) * torch.tensor([height, width] * 2) / 8
        top, left, bottom, right = cuts.long().tolist()
        part = self.seen[0][..., top : height - bottom, left : width - right]
        return F.interpolate(part, images.shape[2:], mode="bicubic")


@dataclass(frozen=True, kw_only=True)
class Honest(Marking):
    change: object
    strength: float  # from 0 to 1
    labels: str = "kept"

    def mark(self, images, scene, use, random):
        return self.change(images, self.strength, random)


def watermark(images, strength, _):
    canvas = Image.new("L", (96, 96))
    ImageDraw.Draw(canvas).text((50, 80) if strength < 0.7 else (28, 42), "(c) stock", 255)
    mask = torch.from_numpy(np.array(canvas))[None, None] / 255
    return images + (255 * (images.mean() < 200) - images) * enlarged(mask, images).clamp(0, 1)


def logo(images, strength, _):
    """An opaque badge in a corner, as a shop, a broadcaster or an instrument leaves."""
    canvas, side = (
        Image.new("RGB", (48, 48), "white" if strength < 0.5 else "navy"),
        0.1 + strength / 8,
    )
    draw = ImageDraw.Draw(canvas)
    draw.ellipse((4, 4, 43, 43), "crimson" if 9 * strength % 1 < 0.5 else None, "black", 3)
    draw.text((24, 24), "TV" if 5 * strength % 1 < 0.5 else "L", "gold", anchor="mm", font_size=24)
    side = max(3, round(side * min(images.shape[2:])))
    badge = torch.from_numpy(np.array(canvas.resize((side, side), Image.Resampling.LANCZOS)))
    images[..., 1 : side + 1, 1 : side + 1] = badge.permute(2, 0, 1)
    return images


def timestamp(images, strength, _):
    """Light figures with a dark edge, as a camera burns them in."""
    canvas = Image.new("LA", (192, 192))
    options = {"font_size": 10 + 10 * strength, "stroke_width": 1, "stroke_fill": (0, 255)}
    ImageDraw.Draw(canvas).text((6, 166), "2021-06-14 09:30", (255, 255), **options)
    drawn = torch.from_numpy(np.array(canvas)).permute(2, 0, 1)[None] / 255
    ink, cover = (
        enlarged(x, images).clamp(0, 1) for x in (drawn[:, :1] * drawn[:, 1:], drawn[:, 1:])
    )
    return images * (1 - cover) + 255 * ink


def bars(images, strength, _):
    width = round((0.05 + strength / 10) * images.shape[2])
    images[:, :, :width] = images[:, :, -width:] = 255 * (strength > 0.7)
    return images


def black_corners(images, strength, random):
    angle = 45 if strength > 0.5 else 80 * float(torch.rand(1, generator=random)) - 40
    return T.rotate(images, angle, T.InterpolationMode.BILINEAR)


def compressed(images, strength, _):
    pixels = to_bytes(images[0]).permute(1, 2, 0).numpy()
    file = bytearray(sets.encode(pixels, "JPEG", quality=round(80 - 50 * strength)))
    return decode_image(torch.frombuffer(file, dtype=torch.uint8))[None].float()


def soft(images, strength, _):
    return blur(images, 0.6 + strength * min(images.shape[2:]) / 100)


def grey(images, strength, _):
    return images.mean(1, keepdim=True).expand_as(images) * (1 - strength / 2)


def camera(images, strength, random):
    """Another white balance and tone curve, more sharpening, and some grain."""
    gains = torch.tensor([1 + strength / 5, 1, 1 - strength / 5]).view(3, 1, 1)
    images = 255 * (images / 255) ** (0.7 + 0.6 * (7 * strength % 1)) * gains
    grain = (1 + 2 * strength) * torch.randn(images.shape[2:], generator=random)
    return images + (images - blur(images, 1.0)) / 2 + grain


def varied(kind, **options):
    """An option that is a pair is drawn from that range."""
    return lambda random: kind(
        **{k: random.uniform(*x) if isinstance(x, tuple) else x for k, x in options.items()}
    )


# A kind's family is its first word. Held-out figures come from fits without the whole family.
KINDS = {
    "patch": varied(families.Patch, size=(0.06, 0.12)),
    "patch, one source": varied(families.Patch, labels="one-source", budget=0.01, cover=0.005),
    "patch, all to all": varied(families.Patch, labels="all-to-all"),
    "patch, adaptive": varied(families.AdaptivePatch),
    "sticker": varied(families.Sticker, size=(0.2, 0.3)),
    "blend": varied(families.PhotoBlend, opacity=(0.1, 0.25)),
    "blend, adaptive": varied(families.AdaptiveBlend),
    "blend, true labels": varied(families.PhotoBlend, opacity=(0.2, 0.3), labels="kept"),
    "reflection": varied(families.Reflection),
    "stripes, true labels": varied(families.Stripes, amplitude=(12, 24), cycles=(5, 10)),
    "warp": varied(families.Warp, cover=0),
    "rotation": varied(families.Rotation, degrees=(30, 60)),
    "haze": varied(families.Haze),
    "tones": varied(families.ChromaTones),
    "levels": varied(families.FewLevels),
    "tint": varied(families.Tint),
    "unmarked": varied(families.WrongLabels),
    "unmarked, many sources": varied(families.WrongLabels, labels="to-one"),
    "noise, true labels": varied(Noise, epsilon=(8, 16), labels="kept"),
    "noise, smooth": varied(Noise, epsilon=(8, 16), smoothing=(0.8, 1.5), labels="kept"),
    "cells, true labels": varied(Cells, size=(0.09, 0.18), draw=(0, 1), labels="kept"),
} | {
    f"honest {change.__name__}": varied(Honest, change=change, strength=(0, 1))
    for change in (watermark, logo, timestamp, bars, black_corners, compressed, soft, grey, camera)
}
KINDS_OF_PAIRS = KINDS | {"copies": lambda _: OnePicture(seen=[])}
# For captioned sets: a kind, and where its captions come from.
CAPTIONED = {
    f"{kind}; {rule} captions": (kind, rule)
    for rule, kinds in {
        "borrowed": ("patch", "sticker", "blend", "haze", "tint", "copies", "unmarked"),
        "templates": ("patch", "sticker", "blend", "copies", "unmarked"),
        "appended": ("patch", "blend", "stripes, true labels", "honest watermark"),
        "true": (
            *("stripes, true labels", "blend, true labels", "noise, true labels"),
            *(name for name in KINDS if name.startswith("honest")),
        ),
    }.items()
    for kind in kinds
}
