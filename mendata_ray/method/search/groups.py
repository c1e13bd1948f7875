"""Finding groups of samples that stand apart from the rest, in one look.

Shapes: m samples, d features, K candidate groups. `z` (m, d) holds whitened features, whose origin
is the mean of all the data.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.records import SMALLEST_GROUP
from mendata_ray.method.samples.whitening import product, widest

MARGIN = 3.0  # deviations that a member lies from the rest, at the least
ITERATIONS = 10
ANCHORS = 1024  # samples whose nearest neighbours are sought, in a white look


class Splits(NamedTuple):
    scores: Tensor  # (m, K) in deviations of the rest, each without the sample's own pull
    separations: Tensor  # the members' mean score
    origins: Tensor  # the score that the mean of all the data would have

    @property
    def members(self) -> Tensor:
        return self.scores > (self.separations / 2).clamp(min=MARGIN)


def find_groups(z: Tensor, is_white: bool, starts: int = 32) -> Splits:
    """Of two clusters, the group is the one further from the origin. Many will be the same."""
    mean = z.mean(0)
    z = z - mean
    own = z.square().sum(1, keepdim=True)
    members = _refined(z, own, *_first_guesses(z, own, mean, is_white, starts))
    found = _split(z, own, members, origin=-mean)
    viable = (found.members.sum(0) >= SMALLEST_GROUP) & (found.origins < found.separations / 2)
    return Splits(*(column[..., viable] for column in found))


def distinct(members: Tensor, promise: Tensor, keep: int, most: float = 0.5) -> list[int]:
    """The most promising memberships (m, K), of which no two share `most` of the larger."""
    size, chosen = members.sum(0), list[int]()
    for k in promise.argsort(descending=True, stable=True)[: int((promise > 0).sum())].tolist():
        shared = (members[:, chosen] & members[:, k, None]).sum(0)
        if len(chosen) < keep and (shared < most * size[chosen].clamp(min=size[k])).all():
            chosen.append(k)
    return chosen


def against_others(z: Tensor, others: Tensor) -> Tensor:
    """(m, 1): the group that `z` forms beside `others`. It finds a class that is mostly poison."""
    both = torch.cat([z, others])
    both -= both.mean(0)
    members = inside = torch.arange(len(both))[:, None] < len(z)
    own = both.square().sum(1, keepdim=True)
    for _ in range(3):
        members = inside & _split(both, own, members, ~inside).members
    return members[: len(z)]


def _refined(z: Tensor, own: Tensor, members: Tensor, margin: Tensor) -> Tensor:
    """The memberships (m, K) that these settle into, less those that dissolve."""
    moving = torch.arange(len(margin))
    for step in range(ITERATIONS):
        before = members[:, moving]
        split = _split(z, own, before)
        eased = margin[moving].lerp(torch.tensor(MARGIN), min(1, step / (ITERATIONS - 3)))
        members[:, moving] = after = split.scores > torch.maximum(split.separations / 2, eased)
        moving = moving[after.any(0) & ((after != before).any(0) | (eased != MARGIN))]
        # Many starts soon come to hold the same samples, and then one goes on for them all.
        sums = product(members[:, moving].T.float(), z[:, :1])[:, 0] + margin[moving]
        is_repeat = (sums[:, None] == sums).tril(-1).any(1)
        members[:, moving[is_repeat]], moving = False, moving[~is_repeat]
        if not len(moving):
            break
    return members[:, members.any(0)]


def _first_guesses(
    z: Tensor, own: Tensor, away: Tensor, is_white: bool, starts: int
) -> tuple[Tensor, Tensor]:
    """Memberships (m, K) to refine, and the margin (K) that each starts from.

    Small groups grow from outliers and their look-alikes. A large group is no outlier and widens
    the spread that it is measured against, so it starts from a broad tail with a lenient margin.
    """
    unit, few = F.normalize(z, dim=1), min(2 * SMALLEST_GROUP, len(z) // 2)
    oddness = own[:, 0]
    if is_white:  # there every sample has the same length, and only its neighbours give it away
        oddness = product(unit[:ANCHORS], unit.T).topk(few, 1).values.sum(1)
    outliers = oddness.argsort(descending=True, stable=True)
    ranks = (torch.linspace(0, 1, starts) ** 3 * len(outliers) / 4).long().unique()
    likeness = product(unit, z[outliers[ranks]].T)
    nearest = likeness >= likeness.topk(few, 0).values[-1]
    along = product(z, torch.cat([axes := _principal(z), -axes, away[:, None]], 1))
    broad = torch.cat([along > along.std(0) / 2, nearest[:, 1::4]], 1)
    margins = [MARGIN] * nearest.shape[1] + [1.0] * broad.shape[1]
    return torch.cat([nearest, broad], 1), torch.tensor(margins)


def _principal(z: Tensor) -> Tensor:
    """(d, 2): roughly the two principal axes."""
    axes = widest(z, 8)
    along = product(z, axes).double()
    return axes @ torch.linalg.eigh(along.T @ along).eigenvectors[:, -2:].float()


def _split(
    z: Tensor,
    own: Tensor,
    members: Tensor,
    rest: Tensor | None = None,
    origin: Tensor | None = None,
) -> Splits:
    """For each membership (m, K), the best linear critic. `z` is centred, and `own` is |z|²."""
    inside, outside = members.float(), (~members if rest is None else rest).float()
    size, others = inside.sum(0).clamp(min=2), outside.sum(0).clamp(min=2)
    used = members.any(1)
    total = product(inside[used].T, z[used]).T  # also the direction from the rest's mean
    length = total.norm(dim=0).clamp(min=1e-9)
    along = product(z, total / length)
    middle = (along * outside).sum(0) / others
    spread = (((along - middle).square() * outside).sum(0) / others).sqrt().clamp(1e-3)
    # A member is scored without its own pull on the direction, or any few outliers would do.
    without = (length**2 - 2 * length * along + own).clamp(min=1e-9).sqrt()
    scores = (torch.where(members, (length * along - own) / without, along) - middle) / spread
    origins = ((0 if origin is None else origin @ total / length) - middle) / spread
    return Splits(scores, (scores * inside).sum(0) / size, origins)
