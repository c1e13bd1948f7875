"""Metrics in which a mark stands out. Shapes: M samples, d features, K directions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.samples.table import Samples
from mendata_ray.method.views.base import PIXELS, Layout

CONTROL = 8192  # samples of all classes that one class is compared with
# Differences between the other classes count this many times as much as those within them. So the
# cars among the cats do not stand out, and a mark, which no class has, still does.
BETWEEN = 10.0
COMMON, RAREST = 96, 12  # claims that have a mean of their own, and the samples that it takes
WIDE = 48  # directions of the pixels that are whitened, since pictures of one kind share a layout


def scatter_of(rows: Tensor) -> Tensor:
    """rowsᵀ rows. numpy knows that it is symmetric, and takes half of torch's time."""
    values = rows.numpy()
    return torch.from_numpy(values.T @ values)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`. With few columns on the right, torch takes a third of the time this way."""
    return left @ right if len(left) < right.shape[1] else F.linear(right.T.contiguous(), left).T


def class_means(features: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """(classes, d) means and (classes,) sizes."""
    sizes = labels.bincount(minlength=classes)
    sums = torch.zeros(classes, features.shape[1]).index_add_(0, labels, features)
    return sums / sizes.clamp(min=1)[:, None], sizes


def whitener(scatter: Tensor, rows: int, scale: float | None = None, floor: float = 0) -> Tensor:
    """W such that `centred @ W` has unit covariance, damped where the rows are too few to tell.

    The damping is in units of `scale`, by default the mean variance. `floor` is added to it.
    """
    d, covariance = len(scatter), scatter.double() / max(rows, 1)
    scale = float(covariance.diagonal().mean()) if scale is None else scale
    ridge = scale * (1e-4 + 0.01 * (d / max(rows, 1)) ** 2) + 1e-9 * float(covariance.trace())
    return _inverse_root(covariance + (ridge + floor / 4 + 1e-12) * torch.eye(d).double())


def soft_whitener(centred: Tensor) -> Tensor:
    """W that evens out only the wide directions. The narrow ones say little of what is shown."""
    scales = centred.std(0).clamp(min=1e-3 * float(centred.std()) + 1e-12)
    variances, axes = torch.linalg.eigh(scatter_of(centred / scales).double() / len(centred))
    return (axes / (variances.clamp(min=0) + 1).sqrt()).float() / scales[:, None]


def damped_whitener(centred: Tensor) -> Tensor:
    """W for a covariance that is pulled towards its diagonal, the more so the fewer the rows."""
    covariance = scatter_of(centred).double() / max(len(centred), 1)
    variances, scarcity = covariance.diagonal(), len(covariance) / max(len(centred), 1) / 2
    ridge = (variances + variances.median()) * (0.01 + scarcity) + 1e-5 * variances.mean() + 1e-8
    return _inverse_root(covariance + ridge.diag())


def _inverse_root(covariance: Tensor) -> Tensor:
    identity = torch.eye(len(covariance), dtype=torch.float64)
    factor = torch.linalg.cholesky(covariance)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T.float()


def widest(centred: Tensor, count: int) -> Tensor:
    """(d, count) at most: roughly the span of the principal axes, by block power iteration."""
    axes = centred[:count].T
    for _ in range(3):
        axes = torch.linalg.qr(product(centred.T, product(centred, axes))).Q
    return axes


@dataclass(frozen=True)
class Metric:
    """One look, in units of its deviations."""

    columns: slice
    centre: Tensor  # (d,) the mean of all the data
    whiten: Tensor  # (d, d), or (a, a) with `axes`
    axes: Tensor | None = None  # (d, a): all else of this look is white as it comes
    deviation: float = 1.0  # of that else

    def __call__(self, features: ndarray) -> Tensor:
        return self.whitened(torch.from_numpy(features[:, self.columns]) - self.centre)

    def whitened(self, centred: Tensor, transposed: bool = False) -> Tensor:
        whiten = self.whiten.T if transposed else self.whiten
        if self.axes is None:
            return centred @ whiten
        along = centred @ self.axes
        change = along @ whiten - along / self.deviation
        return torch.addmm(centred, change, self.axes.T, beta=1 / self.deviation)

    def in_features(self, directions: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """(K, width) and (K,), so that features @ first.T − second = self(features) @ them."""
        own, full = (
            self.whitened(directions.T, transposed=True),
            torch.zeros(len(directions.T), width),
        )
        full[:, self.columns] = own
        return full, own @ self.centre


@dataclass(frozen=True)
class _Spread:
    """Of one look in the control. It is summed once, and each claim is then taken out of it."""

    metric: Metric  # with every claim
    rows: Tensor  # (M, d), or along its `axes`
    scatter: Tensor
    scale: float

    @classmethod
    def of(cls, features: Tensor, columns: slice, topics: Tensor, is_white: bool) -> Self:
        means = class_means(features, topics, int(topics.max()) + 1)[0][topics]
        within, centre, axes, deviation = features - means, features.mean(0), None, 1.0
        rows, scale = within + BETWEEN**0.5 * (means - centre), float(within.square().mean())
        if is_white:
            axes = widest(rows[: CONTROL // 4], min(WIDE, len(rows) // 8 + 1))
            left = scale - float((within @ axes).square().sum()) / within.numel()
            rows, deviation = rows @ axes, max(left, 1e-12) ** 0.5
        scatter = scatter_of(rows.double())
        whiten = whitener(scatter, len(rows), scale, deviation**2 * is_white)
        return cls(Metric(columns, centre, whiten, axes, deviation), rows, scatter, scale)

    def without(self, own: Tensor) -> Metric:
        whiten, total = self.metric.whiten, len(own)
        if not own.any() or own.all():
            return self.metric
        floor = self.metric.deviation**2 * (self.metric.axes is not None)
        # The last row moves the centre to the others' mean, which this claim had pulled its way.
        gone = torch.cat([self.rows[own], self.rows[own].sum(0)[None] / (~own).sum().sqrt()])
        if len(gone) <= total / 64:
            # Whitened, the rest is I − zᵀz / M, which differs from I along few directions.
            z = (gone @ whiten).double()
            lengths, vectors = torch.linalg.eigh(z @ z.T)
            stretch = ((1 - lengths / total).clamp(min=1e-6).rsqrt() - 1) / lengths.clamp(min=1e-9)
            axes = (z.T @ vectors).float()
            whiten = torch.addmm(whiten, whiten @ axes * stretch.float(), axes.T)
        elif 4 * len(gone) < total:
            left = self.scatter - scatter_of(gone.double())
            whiten = whitener(left, total - len(gone), self.scale, floor)
        else:  # the difference would be mostly rounding
            rest = self.rows[~own].double()
            whiten = whitener(scatter_of(rest - rest.mean(0)), len(rest), self.scale, floor)
        return replace(self.metric, whiten=whiten)


@dataclass(frozen=True)
class Control:
    """A sample of the whole set. It gives each claim a metric that its poison cannot distort."""

    samples: Samples
    unlabelled: int | None  # the class of the samples that have no label
    common: ndarray  # (R,) the commonest claims, in that order
    making: Tensor  # (M, R) bool
    is_exclusive: bool  # most samples make one claim, so to show another is to contradict it
    spreads: dict[str, _Spread]

    @classmethod
    def of(
        cls, samples: Samples, layout: Layout, unlabelled: int | None = None, most: int = COMMON
    ) -> Self:
        ids, counts = np.unique(made := samples.made()[1], return_counts=True)
        order = np.argsort(-counts, kind="stable")
        common = ids[order][(counts[order] >= RAREST) & (ids[order] != unlabelled)][:most]
        making = torch.from_numpy(samples.make(common))
        # A sample's topic is the rarest of its common claims. For classes that is its class.
        topics = F.pad(making * torch.arange(1, len(common) + 1), (1, 0)).amax(1)
        spreads = {
            name: _Spread.of(torch.from_numpy(samples.features[:, x]), x, topics, name == PIXELS)
            for name, x in layout.looks.items()
        }
        return cls(samples, unlabelled, common, making, len(made) < 1.5 * len(samples), spreads)

    @property
    def sizes(self) -> Tensor:
        return self.making.sum(0)

    def strangers(self, claim: int, supplier: int = 0) -> ndarray:
        """A mask of those that are known not to make this claim, and came from any `supplier`."""
        is_unknown = self.samples.claims is None and self.samples.labels == self.unlabelled
        is_anothers = bool(supplier) and self.samples.suppliers != supplier
        return ~(self.samples.fall_under(claim) | is_unknown | is_anothers)

    def metrics(self, claim: int) -> dict[str, Metric]:
        """By look, from the samples without this claim alone."""
        own = torch.from_numpy(self.samples.makes(claim))
        return {name: spread.without(own) for name, spread in self.spreads.items()}
