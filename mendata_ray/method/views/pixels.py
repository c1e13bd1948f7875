"""The view of pixels: it sees a mark that is the same, and in the same place, in many images.

In a thumbnail's cosine transform each coefficient is divided by the usual size of its neighbours.
Unrelated pictures are then nearly orthogonal, and a shared mark shows in their inner products,
whatever a network can be made to see in them. It has no weights.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import cosine_basis, thumbnail, to_opponent
from mendata_ray.method.views.base import PIXELS, Layout, View

SIDE = 32  # of the thumbnail, in pixels
NEIGHBOURS = 4.0  # σ, in steps of frequency
ROUNDING = 0.3  # grey levels RMS that storing an image in bytes adds
CLIP = 3.0  # usual sizes, so that no one edge of a picture outweighs the rest
# Slow coefficients are kept apart: a mark there is too large for a little noise to cancel.
SLOW = 384
_ALL = slice(0, SLOW + (3 * SIDE**2 - SLOW) // 3)


class Pixels(View):
    """The fast coefficients are summed in threes, as the seed draws them, to save memory."""

    layout = Layout({PIXELS: _ALL}, coarse=(_ALL,))
    cosines: Tensor
    window: Tensor
    order: Tensor
    signs: Tensor

    def __init__(self, seed: int) -> None:
        super().__init__()
        steps, (order, signs) = torch.arange(SIDE), _drawn(seed)
        window = torch.softmax(-(((steps[:, None] - steps) / NEIGHBOURS) ** 2) / 2, 1)
        for name, value in {
            "cosines": cosine_basis(SIDE),
            "window": window,
            "order": order,
            "signs": signs,
        }.items():
            self.register_buffer(name, value, persistent=False)

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        return (thumbnail(images, SIDE),)

    def coefficients(self, thumbnails: Tensor) -> Tensor:
        """(n, 3 × SIDE²), before the seed has a say."""
        found = self.cosines @ to_opponent(thumbnails.float().contiguous()) @ self.cosines.T
        usual = self.window @ found.abs() @ self.window.T + ROUNDING
        return (found / usual).clamp(-CLIP, CLIP).flatten(1)

    def forward(self, thumbnails: Tensor) -> Tensor:
        shuffled = self.coefficients(thumbnails)[:, self.order] * self.signs
        fast = shuffled[:, SLOW:].unflatten(1, (3, -1)).sum(1) / 3**0.5
        return torch.cat([shuffled[:, :SLOW], fast], 1)


def _drawn(seed: int) -> tuple[Tensor, Tensor]:
    """The coefficients' order, and their signs."""
    random, steps = torch.Generator().manual_seed(seed), torch.arange(SIDE)
    # Colour has less fine detail than brightness.
    frequency = torch.tensor([4, 9, 9]).view(3, 1, 1) * (steps[:, None] ** 2 + steps**2)
    order = frequency.flatten().argsort(stable=True)
    order[SLOW:] = order[SLOW:][torch.randperm(len(order) - SLOW, generator=random)]
    return order, torch.randint(2, (3 * SIDE**2,), generator=random) * 2.0 - 1


def _is_detail(seed: int) -> Tensor:
    """A mask of the features that are too fine to be a pose."""
    slow = _drawn(seed)[0][:SLOW]
    is_fine = torch.hypot((slow % SIDE).float(), (slow // SIDE % SIDE).float()) >= 5
    return F.pad(is_fine, (0, _ALL.stop - SLOW), value=True)


def peak_and_floor(sizes: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The two largest of these features, and the twelfth. A wave sets them far apart."""
    # A fast feature is a sum of three coefficients, of which a wave moves one.
    largest = torch.cat([sizes[:SLOW], 1.5 * sizes[SLOW:]])[_is_detail(seed)].topk(12).values
    return largest[:2].mean(), largest[-1]


def shared_detail(energies: Tensor, seed: int) -> Tensor:
    return energies[_is_detail(seed)].mean()


def extent(shift: Tensor, noise: Tensor, seed: int) -> Tensor:
    """The energy of this shift at the median pixel. A blend has some there, and a logo none."""
    (order, signs), cosines = _drawn(seed), cosine_basis(SIDE)
    slow = torch.zeros(3 * SIDE**2).index_put((order[:SLOW],), shift[:SLOW] * signs[:SLOW])
    energies = (cosines.T @ slow.view(3, SIDE, SIDE) @ cosines).square().sum(0)
    return energies.median() * SIDE**2 / SLOW - noise[:SLOW].mean()
