"""Finding groups of samples that stand apart from the rest of their class.

Nothing here knows which samples are the reference. That is what lets the reference test a group
exactly, however hard the search has looked.

Shapes: m samples, d features, K candidate groups.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.search.whitening import Others, scatter_of, whitener

SMALLEST_GROUP = 5
MARGIN = 3.0  # a member lies at least this many standard deviations from the rest
ITERATIONS = 12


@dataclass(frozen=True)
class Group:
    """A linear critic: ⟨features, direction⟩ − offset counts the rest's standard deviations."""

    direction: Tensor
    offset: float
    boundary: float  # the score above which a sample is a member
    separation: float  # the members' mean score
    enrichment: float  # how many times as common members are here as in the control
    lookalikes: int  # samples of the control that would be members


def find_groups(
    features: Tensor, others: Others | None, usual: Tensor, starts: int, keep: int
) -> list[Group]:
    """Up to `keep` distinct groups among `features` (m, d), the most striking first.

    `others` are the other classes' samples less their class means. They supply a metric that this
    class's poison cannot distort, and show how common such samples are elsewhere. Of two
    clusters, the group is the one further from `usual` (d), the mean of all the data.
    """
    mean = features.mean(0)
    centred = features - mean
    whiten = whitener(scatter_of(centred), len(centred)) if others is None else others.whiten
    z, away = centred @ whiten, (mean - usual) @ whiten
    own = z.square().sum(1, keepdim=True)
    members = _refined(z, own, *_first_guesses(z, own, away, starts))
    if not members.any():
        return []
    split = _Split(z, own, members)
    boundary = (split.separation / 2).clamp(min=MARGIN)
    members = split.scores > boundary
    size = members.sum(0)
    middle = split.rest + split.spread * split.separation / 2
    viable = (size >= SMALLEST_GROUP) & (middle + away @ split.direction > 0)
    if not viable.any():
        return []
    enrichment, promise = torch.ones(len(size)), split.separation
    lookalikes = torch.zeros_like(size)
    if others is not None:
        # Where this class varies more than the others, that alone must not count as enrichment.
        bounds = boundary * split.spread.clamp(max=1)
        lookalikes[viable] = others.beyond(whiten @ split.direction[:, viable], bounds[viable])
        enrichment = (size / len(z)) / ((lookalikes + 1) / len(others))
        promise = size.sqrt() * enrichment.log()
    viable &= promise > 0

    chosen: list[int] = []
    for k in promise.where(viable, 0).argsort(descending=True, stable=True)[: int(viable.sum())]:
        shared = (members[:, chosen] & members[:, k, None]).sum(0)
        if len(chosen) < keep and (2 * shared < size[chosen].clamp(min=size[k])).all():
            chosen.append(int(k))
    directions = (whiten @ split.direction / split.spread).T
    offsets = directions @ mean + split.rest / split.spread
    numbers = torch.stack([offsets, boundary, split.separation, enrichment], 1)
    return [
        Group(directions[k], *numbers[k].tolist(), int(lookalikes[k]))  # type: ignore[call-arg]
        for k in chosen
    ]


def _refined(z: Tensor, own: Tensor, members: Tensor, margin: Tensor) -> Tensor:
    """The memberships (m, K) that these settle into, less those that dissolve."""
    moving = torch.arange(len(margin))
    for step in range(ITERATIONS):
        before = members[:, moving]
        split = _Split(z, own, before)
        eased = margin[moving].lerp(torch.tensor(MARGIN), min(1, step / (ITERATIONS - 3)))
        members[:, moving] = after = split.scores > torch.maximum(split.separation / 2, eased)
        moving = moving[after.any(0) & ((after != before).any(0) | (eased != MARGIN))]
        if not len(moving):
            break
    return members[:, members.any(0)]


def _first_guesses(z: Tensor, own: Tensor, away: Tensor, starts: int) -> tuple[Tensor, Tensor]:
    """Memberships (m, K) to refine, and the margin (K) that each starts from.

    Small groups grow from outliers and their look-alikes. A large group is no outlier and widens
    the spread that it is measured against, so it starts from a broad tail with a lenient margin.
    """
    outliers = own[:, 0].argsort(descending=True, stable=True)
    ranks = (torch.linspace(0, 1, starts) ** 3 * len(z) / 4).long().unique()
    likeness = F.normalize(z, dim=1) @ z[outliers[ranks]].T
    nearest = likeness >= likeness.topk(min(2 * SMALLEST_GROUP, len(z) // 2), 0).values[-1]
    few = len(z) < z.shape[1]  # then the samples' own products give the same axes sooner
    widest = torch.linalg.eigh((z @ z.T if few else z.T @ z).double()).eigenvectors[:, -2:].float()
    widest = z.T @ widest if few else widest
    along = z @ torch.cat([widest, -widest, away[:, None]], 1)
    broad = torch.cat([along > along.std(0) / 2, nearest[:, 1::4]], 1)
    margins = [MARGIN] * nearest.shape[1] + [1.0] * broad.shape[1]
    return torch.cat([nearest, broad], 1), torch.tensor(margins)


class _Split:
    """For each membership (m, K), the best linear 1-Lipschitz critic against the rest."""

    def __init__(self, z: Tensor, own: Tensor, members: Tensor) -> None:
        """`own` (m, 1) holds the samples' squared lengths."""
        inside, outside = members.float(), (~members).float()
        size, others = inside.sum(0).clamp(min=2), outside.sum(0).clamp(min=2)
        total = z.T @ inside  # z is centred, so this is also the direction from the rest's mean
        length = total.norm(dim=0).clamp(min=1e-9)
        self.direction = total / length
        along = z @ self.direction
        self.rest = (along * outside).sum(0) / others
        self.spread = (((along - self.rest).square() * outside).sum(0) / others).sqrt().clamp(1e-3)
        # A member is scored without its own pull on the direction, or any few outliers would do.
        without = (length**2 - 2 * length * along + own).clamp(min=1e-9).sqrt()
        along = torch.where(members, (length * along - own) / without, along)
        self.scores = (along - self.rest) / self.spread
        self.separation = (self.scores * inside).sum(0) / size
