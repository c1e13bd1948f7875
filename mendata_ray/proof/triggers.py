"""A finding's mark, estimated from its members, as a function that puts it on other images.

At each pixel a member is taken to be  kept × image + added.  That covers a patch (kept = 0), a
blend, a tint and stripes. `kept` follows from the members' spread, and `added` from their mean.
Shapes: n images of 3 channels, h by w, in grey levels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import cosine_basis

COVERED = 0.3  # of the usual spread. Where the members have less, the mark hides the picture
MOVABLE = 2.0  # deviations by which unseen members must lie along the mark, or it is not one mark
FEWEST = 8  # members


@dataclass(frozen=True, eq=False)
class Trigger:
    """Call it with a PIL image, or with an array or a tensor of one image or of many.

    Bytes are taken to run to 255, and floats to 1. Tensors have their channels first, and arrays
    last. The result is of the same kind and size.
    """

    kept: Tensor  # (1, h, w)
    added: Tensor  # (3, h, w)

    def __call__(self, images: Any) -> Any:
        if isinstance(images, Image.Image):
            return Image.fromarray(self(np.asarray(images.convert("RGB"))))
        if isinstance(images, list | tuple):
            return [self(image) for image in images]
        if isinstance(images, np.ndarray):
            return self(torch.tensor(images).movedim(-1, -3)).movedim(-3, -1).numpy()
        top = 1 if images.is_floating_point() else 255
        both = resized(torch.cat([self.kept, self.added])[None], images.shape[-2:])[0]
        both = both.to(images.device)
        marked = (both[:1] * images + both[1:] * top / 255).clamp(0, top)
        return (marked.round() if top == 255 else marked).to(images.dtype)


def resized(images: Tensor, size: Any) -> Tensor:
    if tuple(size) == images.shape[2:]:
        return images
    return F.interpolate(images, tuple(size), mode="bilinear", antialias=True)


def estimate(members: Tensor, others: Tensor) -> Trigger | None:
    """`others` are what the members would look like unmarked. None if no fixed mark shows."""
    members, others = members.float(), others.float()
    if min(len(members), len(others)) < FEWEST or _separation(members, others) < MOVABLE:
        return None
    ratio = _spread(members) / _spread(others).clamp(min=1)
    is_covered = ratio < COVERED
    # Elsewhere the ratio is too noisy to follow, and a blend dims all pixels alike.
    dimming = ratio[~is_covered].median().clamp(max=1) if not is_covered.all() else torch.ones(())
    dimming = dimming.where(dimming < 0.9, 1.0)
    difference = members.mean(0) - dimming * others.mean(0)
    level = difference.mean((1, 2), keepdim=True)
    beside_it = (members - members.mean(0)) * ~is_covered
    added = level + _denoised((difference - level) * ~is_covered, beside_it, len(others))
    return Trigger(dimming * ~is_covered, members.median(0).values.where(is_covered, added))


def _spread(images: Tensor) -> Tensor:
    """(1, h, w). It is a median, since a finding holds a few honest images too."""
    return (images - images.median(0).values).abs().median(0).values.mean(0, keepdim=True)


def _transformed(images: Tensor, back: bool = False) -> Tensor:
    rows, columns = (cosine_basis(side) for side in images.shape[-2:])
    return rows.T @ images @ columns if back else rows @ images @ columns.T


def _denoised(shift: Tensor, centred: Tensor, others: int) -> Tensor:
    """A Wiener filter, which takes out what the mean of so few pictures has by chance."""
    found = _transformed(shift)
    noise = _transformed(centred).square().mean(0) * (1 / len(centred) + 1 / others) + 1e-6
    power = found.square() / noise
    nearby = F.avg_pool2d(power, 5, 1, 2, count_include_pad=False)
    gain = 1 - 1 / torch.where(power > 12, power, nearby).clamp(min=1)
    return _transformed(gain * found, back=True)


def _separation(members: Tensor, others: Tensor) -> float:
    """How far half of the members lie along the mean difference of the other half."""
    own, usual = (_transformed(side).flatten(1) for side in (members, others))
    variances = usual.var(0) + 1
    shift = own[::2].mean(0) - usual[::2].mean(0)
    chance = variances * (2 / len(own) + 2 / len(usual))
    # A tint has few strong coefficients, and a blend many faint ones.
    weights = [shift / variances, shift / variances * (shift.square() > 12 * chance)]
    marked, plain = (side[1::2] @ torch.stack(weights, 1) for side in (own, usual))
    return float(((marked.median(0).values - plain.mean(0)) / (plain.std(0) + 1e-9)).max())
