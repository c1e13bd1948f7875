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
# Slow coefficients are kept apart: a mark there is too large for a little noise to cancel.
SLOW = 384
_ALL = slice(0, SLOW + (3 * SIDE**2 - SLOW) // 3)


class Pixels(View):
    """The fast coefficients are summed in threes, as the seed draws them, to save memory."""

    layout = Layout({"pixels": _ALL}, coarse=(_ALL,), white=("pixels",))
    cosines: Tensor
    window: Tensor
    order: Tensor
    signs: Tensor

    def __init__(self, seed: int) -> None:
        super().__init__()
        random, steps = torch.Generator().manual_seed(seed), torch.arange(SIDE)
        window = torch.softmax(-(((steps[:, None] - steps) / NEIGHBOURS) ** 2) / 2, 1)
        # Colour has less fine detail than brightness.
        frequency = torch.tensor([4, 9, 9]).view(3, 1, 1) * (steps[:, None] ** 2 + steps**2)
        order = frequency.flatten().argsort(stable=True)
        order[SLOW:] = order[SLOW:][torch.randperm(len(order) - SLOW, generator=random)]
        for name, value in {
            "cosines": cosine_basis(SIDE),
            "window": window,
            "order": order,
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
        fast = shuffled[:, SLOW:].unflatten(1, (3, -1)).sum(1) / 3**0.5
        return torch.cat([shuffled[:, :SLOW], fast], 1)
