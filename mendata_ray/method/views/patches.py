"""A second opinion on what an image shows, from a view that has no weights.

Its filters are small waves of random direction, fineness and colour, which the run's seed draws.
So an attacker cannot download it, and noise that was made to fool a network means nothing to it.
After Coates, Lee and Ng (2011), who showed how much one layer of random patches can tell.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import thumbnail, to_opponent, to_rgb
from mendata_ray.method.views.base import PATCHES, Layout, View

SIDE = 32  # of the thumbnail, in pixels
FILTERS, WIDTH = 64, 5
FAINTEST = 4.0  # grey levels of a response that are cut off, since faint ones are cheap to forge
COLOUR_GAIN = 1.5  # since colours vary less than brightness does
RADII, RANKS = (9, 16), 8  # the discs that the palette reads, and its quantiles of each colour
_RESPONSES = slice(0, 2 * FILTERS * 4)
_PALETTE = slice(_RESPONSES.stop, _RESPONSES.stop + len(RADII) * 3 * RANKS)


class Patches(View):
    """Both signs of each response are averaged in 2×2 cells."""

    layout = Layout(
        {PATCHES: _RESPONSES}, {PATCHES: _RESPONSES}, coarse=(_RESPONSES,), palette=_PALETTE
    )
    filters: Tensor
    inside_out: Tensor

    def __init__(self, seed: int) -> None:
        super().__init__()
        steps = torch.arange(SIDE) - (SIDE - 1) / 2
        distances = torch.hypot(steps, steps[:, None]).flatten()
        self.areas = [int((distances <= radius).sum()) for radius in RADII]
        self.register_buffer("inside_out", distances.argsort(stable=True), persistent=False)
        self.register_buffer("filters", drawn_filters(seed), persistent=False)

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        return (thumbnail(images, SIDE),)

    def forward(self, thumbnails: Tensor) -> Tensor:
        images = thumbnails.float().contiguous(memory_format=torch.channels_last)
        responses = F.conv2d(images, self.filters)
        cell = responses.shape[2] // 2
        cells = [F.avg_pool2d((x - FAINTEST).relu(), cell) for x in (responses, -responses)]
        return torch.cat([(torch.cat(cells, 1).flatten(1) + 0.05).sqrt(), self._palette(images)], 1)

    def _palette(self, images: Tensor) -> Tensor:
        """Quantiles of the colours near the middle, which a turn, a flip or a crop hardly moves."""
        colours = to_opponent(images.detach().contiguous()).flatten(2)[:, :, self.inside_out]
        found = []
        for area in self.areas:
            step = area // RANKS
            found.append(colours[:, :, :area].sort().values[:, :, step // 2 :: step][:, :, :RANKS])
        return torch.cat(found, 2).flatten(1) / 64


def drawn_filters(seed: int) -> Tensor:
    """(FILTERS, 3, WIDTH, WIDTH). None of them responds to plain brightness."""
    random, steps = torch.Generator().manual_seed(seed + 1), torch.arange(WIDTH) - WIDTH // 2

    def between(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(FILTERS, 1, 1, 1, generator=random)

    angle, window = between(0, math.pi), steps**2 + steps[:, None] ** 2
    phase = between(0.3, 3) * (steps * angle.cos() + steps[:, None] * angle.sin())
    waves = (phase + between(0, math.tau)).cos() * (-window / 2 / between(0.9, 2) ** 2).exp()
    gains = torch.tensor([1, COLOUR_GAIN, COLOUR_GAIN]).view(3, 1, 1)
    filters = waves * gains * torch.randn(FILTERS, 3, 1, 1, generator=random)
    filters[:, 0] -= filters[:, 0].mean((1, 2), keepdim=True)
    return to_rgb(F.normalize(filters.flatten(1)).view(filters.shape))
