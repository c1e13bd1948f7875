"""Finding groups of samples that stand apart from the rest of their class.

Nothing here knows which samples are the reference. That is what lets the reference test a group
exactly, however hard the search has looked.

Shapes: m samples, M control samples, d features, K candidate groups.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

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


def whitener(centred: Tensor) -> Tensor:
    """W such that `centred @ W` has unit covariance, damped where the rows are too few to tell."""
    rows, d = centred.shape
    covariance = (centred.T @ centred).double() / max(rows, 1)
    ridge = covariance.diagonal().mean() * (1e-5 + 0.01 * (d / max(rows, 1)) ** 2) + 1e-12
    factor = torch.linalg.cholesky(covariance + ridge * torch.eye(d))
    return torch.linalg.inv(factor).T.float()


def find_groups(
    features: Tensor, control: Tensor | None, usual: Tensor, starts: int, keep: int
) -> list[Group]:
    """Up to `keep` distinct groups among `features` (m, d), the most striking first.

    `control` (M, d) holds other classes' samples less their class means. It supplies a metric that
    this class's poison cannot distort, and shows how common such samples are elsewhere. Of two
    clusters, the group is the one further from `usual` (d), the mean of all the data.
    """
    mean = features.mean(0)
    whiten = whitener(features - mean if control is None else control)
    z = (features - mean) @ whiten
    away = (mean - usual) @ whiten
    members, margin = _first_guesses(z, away, starts)
    for step in range(ITERATIONS):
        split = _Split(z, members)
        eased = margin + (MARGIN - margin) * min(1, step / (ITERATIONS - 3))
        members = split.scores > torch.maximum(split.separation / 2, eased)
    split = _Split(z, members)
    boundary = (split.separation / 2).clamp(min=MARGIN)
    members = split.scores > boundary
    size = members.sum(0)
    enrichment, promise = torch.ones(len(size)), split.separation
    lookalikes = torch.zeros_like(size)
    if control is not None:
        # Where this class varies more than the others, that alone must not count as enrichment.
        elsewhere = control @ (whiten @ split.direction) > boundary * split.spread.clamp(max=1)
        lookalikes = elsewhere.sum(0)
        enrichment = (size / len(z)) / ((lookalikes + 1) / len(control))
        promise = size.sqrt() * enrichment.log()
    middle = split.rest + split.spread * split.separation / 2
    viable = (size >= SMALLEST_GROUP) & (promise > 0) & (middle + away @ split.direction > 0)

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


def _first_guesses(z: Tensor, away: Tensor, starts: int) -> tuple[Tensor, Tensor]:
    """Memberships (m, K) to refine, and the margin (K) that each starts from.

    Small groups grow from outliers and their look-alikes. A large group is no outlier and widens
    the spread that it is measured against, so it starts from a broad tail with a lenient margin.
    """
    outliers = z.square().sum(1).argsort(descending=True, stable=True)
    ranks = (torch.linspace(0, 1, starts) ** 3 * len(z) / 4).long().unique()
    likeness = F.normalize(z, dim=1) @ z[outliers[ranks]].T
    nearest = likeness >= likeness.topk(min(2 * SMALLEST_GROUP, len(z) // 2), 0).values[-1]
    widest = torch.linalg.eigh((z.T @ z).double()).eigenvectors[:, -2:].float()
    along = z @ torch.cat([widest, -widest, away[:, None]], 1)
    broad = torch.cat([along > along.std(0) / 2, nearest[:, 1::4]], 1)
    margins = [MARGIN] * nearest.shape[1] + [1.0] * broad.shape[1]
    return torch.cat([nearest, broad], 1), torch.tensor(margins)


class _Split:
    """For each membership (m, K), the best linear 1-Lipschitz critic against the rest."""

    def __init__(self, z: Tensor, members: Tensor) -> None:
        inside, outside = members.float(), (~members).float()
        size, others = inside.sum(0).clamp(min=2), outside.sum(0).clamp(min=2)
        total = z.T @ inside  # z is centred, so this is also the direction from the rest's mean
        length = total.norm(dim=0).clamp(min=1e-9)
        self.direction = total / length
        along = z @ self.direction
        self.rest = (along * outside).sum(0) / others
        self.spread = (((along - self.rest).square() * outside).sum(0) / others).sqrt().clamp(1e-3)
        # A member is scored without its own pull on the direction, or any few outliers would do.
        own = z.square().sum(1, keepdim=True)
        without = (length**2 - 2 * length * along + own).clamp(min=1e-9).sqrt()
        along = torch.where(members, (length * along - own) / without, along)
        self.scores = (along - self.rest) / self.spread
        self.separation = (self.scores * inside).sum(0) / size
