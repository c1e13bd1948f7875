"""The view of pixels: it sees a mark that is the same, and in the same place, in many images.

In a thumbnail's cosine transform each coefficient is divided by the usual size of its neighbours.
Unrelated pictures are then nearly orthogonal, and a shared mark shows in their inner products,
whatever a network can be made to see in them. It has no weights.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import cosine_basis, to_opponent
from mendata_ray.method.views.base import Layout, View

SIDE = 32  # of the thumbnail, in pixels
NEIGHBOURS = 4.0  # σ, in steps of frequency
ROUNDING = 0.3  # grey levels RMS that storing an image in bytes adds
CLIP = 3.0  # usual sizes, so that no one edge of a picture outweighs the rest
_ALL = slice(0, SIDE**2)


class Pixels(View):
    """Coefficients are summed in threes, as the seed draws them. That keeps inner products."""

    layout = Layout({"pixels": _ALL}, coarse=(_ALL,), white=("pixels",))
    cosines: Tensor
    window: Tensor
    order: Tensor
    signs: Tensor

    def __init__(self, seed: int) -> None:
        super().__init__()
        random, steps = torch.Generator().manual_seed(seed), torch.arange(SIDE)
        window = torch.softmax(-(((steps[:, None] - steps) / NEIGHBOURS) ** 2) / 2, 1)
        for name, value in {
            "cosines": cosine_basis(SIDE),
            "window": window,
            "order": torch.randperm(3 * SIDE**2, generator=random),
            "signs": torch.randint(2, (3 * SIDE**2,), generator=random) * 2.0 - 1,
        }.items():
            self.register_buffer(name, value, persistent=False)

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        # Bytes take torch's much faster integer kernel, which only the CPU has.
        images = images if images.is_cpu else images.float()
        return (F.interpolate(images, (SIDE, SIDE), mode="bilinear", antialias=True),)

    def coefficients(self, thumbnails: Tensor) -> Tensor:
        """(n, 3 × SIDE²), before the seed has a say."""
        found = self.cosines @ to_opponent(thumbnails.float().contiguous()) @ self.cosines.T
        usual = self.window @ found.abs() @ self.window.T + ROUNDING
        return (found / usual).clamp(-CLIP, CLIP).flatten(1)

    def forward(self, thumbnails: Tensor) -> Tensor:
        shuffled = self.coefficients(thumbnails)[:, self.order] * self.signs
        return shuffled.view(len(shuffled), 3, -1).sum(1) / 3**0.5
