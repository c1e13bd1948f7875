"""Erasing a mark that covers the picture: bars, a frame, a logo, an opaque patch.

No filter can bring back what such a mark hides, and honest images have them too. So only the
covered pixels change: they get a mirror image of their surroundings.

Images are (n, 3, height, width) in grey levels, and masks (n, height, width).
"""

import torch
from torch import Tensor
from torch.nn import functional as F

GRID = 32  # cells a side, in which a mark that is always in one place is located
FLAT = 4.0  # grey levels: how far a bar's rows may stray from its colour, on average
FIXED = 0.05  # of the classmates' variance: a cell that varies less is covered
LARGEST = 0.45  # of an image; if more is covered, too little is left to fill it from


def bars(images: Tensor) -> Tensor:
    """The rows and columns of one colour that reach in from each border."""

    def from_top(x: Tensor) -> Tensor:
        colour = x[:, :, :1].median(3, keepdim=True).values
        return ((x - colour).abs().mean((1, 3)) <= FLAT).cummin(1).values

    def from_both(x: Tensor) -> Tensor:
        return from_top(x) | from_top(x.flip(2)).flip(1)

    images = images.float()
    return from_both(images)[:, :, None] | from_both(images.transpose(2, 3))[:, None]


def cell_moments(images: Tensor) -> Tensor:
    """(n, 3, 3, GRID, GRID): each cell's colour, its square, and whether the image has bars."""
    cells = F.adaptive_avg_pool2d(images.float(), GRID)
    barred = bars(images).flatten(1).any(1).view(-1, 1, 1, 1).expand_as(cells)
    return torch.stack([cells, cells.square(), barred.float()], 1)


def locate(means: Tensor) -> tuple[Tensor, bool]:
    """The cells that the mark covers, and whether it is bars, which may be of any width.

    `means` holds the mean `cell_moments` of the classmates [0] and of the finding [1].
    """
    usual, own = (means[:, 1] - means[:, 0].square()).sum(1)
    usually_barred, barred = means[:, 2, 0, 0, 0].tolist()
    return own < FIXED * usual, barred > max(0.5, 2 * usually_barred)


def covered(images: Tensor, cells: Tensor, barred: Tensor) -> Tensor:
    """`cells` (n, GRID, GRID) and `barred` (n,) are what `locate` gave for each image's class."""
    fixed = cells[:, None].float()
    if max(images.shape[2:]) > GRID:  # the mark's edge may reach into the next cell
        fixed = F.max_pool2d(fixed, 3, 1, 1)
    fixed = F.interpolate(fixed, images.shape[2:], mode="bilinear")[:, 0] > 0
    found = bars(images) & barred.view(-1, 1, 1)
    return torch.where(found.flatten(1).any(1).view(-1, 1, 1), found, fixed)


def filled(images: Tensor, masks: Tensor) -> Tensor:
    """Each masked pixel mirrors one across the nearest edge of the mask, in its row or column."""
    for _ in range(2):  # the corners of a frame have nothing to mirror until its sides are filled
        across, gap = _mirrored(images, masks)
        down, drop = (x.transpose(-1, -2) for x in _mirrored(images.mT, masks.mT))
        images = torch.where((gap <= drop)[:, None], across, down)
        masks = gap.minimum(drop).isinf()
    return images


def _mirrored(images: Tensor, masks: Tensor) -> tuple[Tensor, Tensor]:
    """The rows filled, and each pixel's distance from the nearest unmasked one in its row."""
    width = masks.shape[-1]
    place = torch.arange(width, dtype=torch.float32, device=masks.device)
    left = place.where(~masks, -torch.inf).cummax(-1).values
    right = place.where(~masks, torch.inf).flip(-1).cummin(-1).values.flip(-1)
    edge = torch.where(place - left <= right - place, left, right)
    distance = (edge - place).abs()
    edge = edge.where(distance.isfinite(), place)
    source = (2 * edge - place).clamp(0, width - 1).long()
    source = torch.where(masks.gather(-1, source), edge.long(), source)
    return images.gather(-1, source[:, None].expand_as(images)), distance
