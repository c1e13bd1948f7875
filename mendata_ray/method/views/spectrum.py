"""The patch spectrum: image features that need no weights and no training.

Photographs have almost no energy in some patterns, and their colours lie close to a line within
any small region. Crafted perturbations respect neither. The features measure both, in logs:

    patterns  mean and peak response to the 27 cosine patterns of a 3×3 colour patch, at 2 scales
    colours   spread of local colour gradients along and off that line, at 3 scales, in 3 windows
"""

from functools import lru_cache
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.config import ExtractorConfig
from mendata_ray.method.imaging import OPPONENT, cosine_basis, thumbnail, to_opponent
from mendata_ray.method.views.base import SPECTRUM, Layout, View, Weights

NOISE = 1.0  # grey levels added before each log, so that rounding noise does not dominate
SMALLEST = 12  # pixels a side that the coarsest scale needs
FEATURES = 135
SIDE = 64
TILE = 8
LANES = 32  # the 27 patterns are padded to a width that vector instructions divide


class PatchSpectrum(View):
    """An image of more than `side`² pixels is read through tiles and a thumbnail of that size.

    The tiles keep native pixels for the fine scale and the thumbnail covers the whole image, so
    the cost per image is bounded and images of all sizes fit one batch.
    """

    layout = Layout({SPECTRUM: slice(0, FEATURES)})
    patterns: Tensor

    def __init__(self, side: int = SIDE) -> None:
        super().__init__()
        self.side = side
        cosines = cosine_basis(3)
        patterns = torch.einsum("kc,ah,bw->kabchw", OPPONENT, cosines, cosines)
        patterns = F.pad(patterns.reshape(27, 27), (0, 0, 0, LANES - 27)).view(LANES, 3, 3, 3)
        self.register_buffer("patterns", patterns, persistent=False)

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        return cls(config.size or SIDE)

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        height, width = images.shape[2:]
        if min(height, width) < SMALLEST:
            grow = (0, max(SMALLEST - width, 0), 0, max(SMALLEST - height, 0))
            images = F.pad(images.float(), grow, mode="replicate")
        if height * width <= self.side**2:
            return (images,)
        count = self.side // TILE
        rows, columns = (_tile_pixels(size, count).to(images.device) for size in images.shape[2:])
        # A tile's rows are taken whole, since they are unbroken in memory.
        runs = images.permute(0, 2, 3, 1).flatten(1).unfold(1, 3 * TILE, 3)
        starts = rows[:, None] * images.shape[3] + columns[:, :1]
        tiles = (
            runs[:, starts.flatten()].view(len(images), -1, TILE, TILE, 3).permute(0, 1, 4, 2, 3)
        )
        return tiles, thumbnail(images, self.side)

    def forward(self, *parts: Tensor) -> Tensor:
        n = len(parts[0])  # each tile counts as an image until its features are pooled
        fine, *whole = (part.flatten(0, -4) for part in parts)
        scales = [_batch_last(image) for image in (fine, *whole)]
        while len(scales) < 3:
            scales.append(_halve(scales[-1]))
        coarse = whole[0] if whole else scales[1].permute(3, 0, 1, 2)
        patterns = [self._patterns(fine, n, stride=2), self._patterns(coarse, n, stride=1)]
        return torch.cat(patterns + [_colours(scales[i], n) for i in (1, 0, 2)], 1)

    def _patterns(self, images: Tensor, n: int, stride: int) -> Tensor:
        images = images.contiguous(memory_format=torch.channels_last).float()
        response = F.conv2d(images, self.patterns, stride=stride).permute(0, 2, 3, 1)
        energy = response.reshape(n, -1, LANES).abs_().add_(NOISE)
        # Logs take most of the time, and log(abcd) needs one where the sum of logs needs four.
        count = energy.shape[1]
        a, b, c, d, rest = energy.split([count // 4] * 4 + [count % 4], 1)
        mean = ((a * b).mul_(c).mul_(d).log_().sum(1) + rest.log().sum(1)) / count
        return torch.stack([mean, energy.amax(1).log()], 1)[..., :27].flatten(1)


@lru_cache(4096)
def _tile_pixels(size: int, count: int) -> Tensor:
    """(count, TILE) indices of `count` evenly spaced tiles along a side, both borders included."""
    starts = torch.arange(count) * (size - TILE) // max(count - 1, 1)
    return starts[:, None] + torch.arange(TILE)


def _batch_last(images: Tensor) -> Tensor:
    """(3, height, width, n), in which shifted slices are still long contiguous runs."""
    pixels = images.permute(0, 2, 3, 1)
    return pixels.flatten(1).T.contiguous().float().view(*pixels.shape[1:], -1).permute(2, 0, 1, 3)


def _halve(maps: Tensor) -> Tensor:
    """2×2 means of (channels, height, width, n) maps; an odd last row or column is left out."""
    rows = maps[:, :-1:2] + maps[:, 1::2] if maps.shape[1] > 1 else 2 * maps
    return (rows[:, :, :-1:2] + rows[:, :, 1::2] if maps.shape[2] > 1 else 2 * rows) / 4


def _colours(images: Tensor, n: int) -> Tensor:
    """Log variance of each opponent channel's gradient that the earlier channels leave over."""
    # The two diagonal differences of each 2×2 block.
    falling = to_opponent((images[:, :-1:2, :-1:2] - images[:, 1::2, 1::2])[None])[0]
    rising = to_opponent((images[:, 1::2, :-1:2] - images[:, :-1:2, 1::2])[None])[0]
    narrow = torch.cat([falling[i] * falling[i:] + rising[i] * rising[i:] for i in range(3)])
    wide = _halve(narrow)
    features = []
    for aa, ab, ac, bb, bc, cc in (narrow, wide, wide.mean((1, 2), keepdim=True)):
        aa = aa + NOISE  # the three pivots of a Cholesky factorisation, written out
        bb, bc = (bb - ab * ab / aa).clamp(min=0) + NOISE, bc - ab * ac / aa
        cc = (cc - ac * ac / aa - bc * bc / bb).clamp(min=0) + NOISE
        features.append(torch.stack([aa, bb, cc]).log().mean((1, 2)))
    return torch.cat(features).view(9, n, -1).mean(2).T


def colour_noise(features: Tensor) -> Tensor:
    """Of one row: the mean log spread of the colour that follows neither brightness nor hue."""
    return features[-27:].view(9, 3)[:, 2].mean()


def direction(shift: Tensor) -> Tensor:
    """Of one row: how far the mean response to one grey pattern rises above the others'.

    Stripes raise one pattern, whereas sharpness, grain and blur move them all.
    """
    greys = shift[:108].view(2, 54)[:, 1:9]
    highest = greys.amax(1)
    return torch.minimum(highest, highest - greys.median(1).values).max()


def harshness(own: Tensor, others: Tensor) -> Tensor:
    """Of two rows: how much more a grey chequer's peak response rises than a stroke's does.

    It is in grey levels. Lettering and outlines raise both.
    """
    rise = (own[:108].exp() - others[:108].exp()).view(2, 54)[:, 27:36]
    return (rise[:, [4, 8]].amax(1) - rise[:, [1, 2, 3, 6]].amax(1).clamp(min=0)).max()
