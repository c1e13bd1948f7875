"""The patch spectrum: image features that need no weights and no training.

Photographs have almost no energy in some patterns, and their colours lie close to a line within
any small region. Crafted perturbations respect neither. The features measure both, in logs:

    patterns  mean and peak response to the 27 cosine patterns of a 3×3 colour patch, at 2 scales
    colours   spread of local colour gradients along and off that line, at 3 scales, in 3 windows
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.extractor import Extractor, Views
from mendata_ray.method.filters import OPPONENT, cosine_basis, to_opponent

FLOOR = 1.0  # grey levels added before each log, so that rounding noise does not dominate
SMALLEST = 12  # pixels a side that the coarsest scale needs
TILE = 8
LANES = 32  # the 27 patterns are padded to a width that vector instructions divide


class PatchSpectrum(Extractor):
    """An image of more than `side`² pixels is read through tiles and a thumbnail of that size.

    The tiles keep native pixels for the fine scale and the thumbnail covers the whole image, so
    the cost per image is bounded and images of all sizes share a batch.
    """

    patterns: Tensor

    def __init__(self, side: int = 64) -> None:
        super().__init__()
        self.side = side
        cosines = cosine_basis(3)
        patterns = torch.einsum("kc,ah,bw->kabchw", OPPONENT, cosines, cosines)
        patterns = F.pad(patterns.reshape(27, 27), (0, 0, 0, LANES - 27)).view(LANES, 3, 3, 3)
        self.register_buffer("patterns", patterns, persistent=False)

    def view(self, images: Tensor) -> Views:
        height, width = images.shape[2:]
        if min(height, width) < SMALLEST:
            grow = (0, max(SMALLEST - width, 0), 0, max(SMALLEST - height, 0))
            images = F.pad(images.float(), grow, mode="replicate")
        if height * width <= self.side**2:
            return (images,)
        count = self.side // TILE
        rows, columns = (_tile_pixels(size, count, images.device) for size in images.shape[2:])
        tiles = images[:, :, rows][..., columns].unflatten(3, (count, TILE))
        tiles = tiles.unflatten(2, (count, TILE)).permute(0, 2, 4, 1, 3, 5).flatten(1, 2)
        # Bytes take torch's much faster integer kernel, which only the CPU has.
        exact = images if images.device.type == "cpu" else images.float()
        return tiles, F.interpolate(exact, (self.side,) * 2, mode="bilinear", antialias=True)

    def forward(self, *views: Tensor) -> Tensor:
        fine, *thumbnail = (view.flatten(0, -4).float() for view in views)
        n = len(views[0])  # each tile counts as an image until its features are pooled
        fine = fine.contiguous(memory_format=torch.channels_last)
        coarse = thumbnail[0] if thumbnail else F.avg_pool2d(fine, 2)
        scales = [_batch_last(coarse), _batch_last(fine)]
        scales.append(_halve(scales[0]))
        patterns = [self._patterns(fine, n, stride=2), self._patterns(coarse, n, stride=1)]
        return torch.cat(patterns + [_colours(scale, n) for scale in scales], 1)

    def _patterns(self, images: Tensor, n: int, stride: int) -> Tensor:
        images = images.contiguous(memory_format=torch.channels_last)
        response = F.conv2d(images, self.patterns, stride=stride).permute(0, 2, 3, 1)
        energy = response.reshape(n, -1, LANES).abs().add_(FLOOR).log_()
        return torch.stack([energy.mean(1), energy.amax(1)], 1)[..., :27].flatten(1)


def _tile_pixels(size: int, count: int, device: torch.device) -> Tensor:
    """Indices of `count` evenly spaced tiles along a side, both borders included."""
    starts = torch.arange(count, device=device) * (size - TILE) // max(count - 1, 1)
    return (starts[:, None] + torch.arange(TILE, device=device)).flatten()


def _batch_last(images: Tensor) -> Tensor:
    """Opponent colours as (3, height, width, n), where shifted slices stay contiguous runs."""
    return to_opponent(images.permute(1, 2, 3, 0)[None])[0]


def _halve(maps: Tensor) -> Tensor:
    """2×2 means of (channels, height, width, n) maps; an odd last row or column is left out."""
    rows = maps[:, :-1:2] + maps[:, 1::2] if maps.shape[1] > 1 else 2 * maps
    return (rows[:, :, :-1:2] + rows[:, :, 1::2] if maps.shape[2] > 1 else 2 * rows) / 4


def _colours(images: Tensor, n: int) -> Tensor:
    """Log variance of each opponent channel's gradient that the earlier channels leave over."""
    # The two diagonal differences of each 2×2 block.
    falling = images[:, :-1:2, :-1:2] - images[:, 1::2, 1::2]
    rising = images[:, 1::2, :-1:2] - images[:, :-1:2, 1::2]
    narrow = torch.cat([falling[i] * falling[i:] + rising[i] * rising[i:] for i in range(3)])
    wide = _halve(narrow)
    features = []
    for aa, ab, ac, bb, bc, cc in (narrow, wide, wide.mean((1, 2), keepdim=True)):
        aa = aa + FLOOR  # the three pivots of a Cholesky factorisation, written out
        bb, bc = (bb - ab * ab / aa).clamp(min=0) + FLOOR, bc - ab * ac / aa
        cc = (cc - ac * ac / aa - bc * bc / bb).clamp(min=0) + FLOOR
        features.append(torch.stack([aa, bb, cc]).log().mean((1, 2)))
    return torch.cat(features).view(9, n, -1).mean(2).T
