"""Metrics in which a mark stands out. Shapes: M samples, d features, K directions."""

from dataclasses import dataclass
from typing import Self

import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.samples.table import Samples
from mendata_ray.method.views.base import Layout

CONTROL = 8192  # samples of all classes that one class is compared with
# Differences between the other classes count this many times as much as those within them. So the
# cars among the cats do not stand out, and a mark, which no class has, still does.
BETWEEN = 10.0


def scatter_of(rows: Tensor) -> Tensor:
    """rowsᵀ rows. numpy knows that it is symmetric, and takes half of torch's time."""
    values = rows.numpy()
    return torch.from_numpy(values.T @ values)


def class_means(features: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """(classes, d) means and (classes,) sizes."""
    sizes = labels.bincount(minlength=classes)
    sums = torch.zeros(classes, features.shape[1]).index_add_(0, labels, features)
    return sums / sizes.clamp(min=1)[:, None], sizes


def whitener(scatter: Tensor, rows: int, scale: float | None = None) -> Tensor:
    """W such that `centred @ W` has unit covariance, damped where the rows are too few to tell.

    The damping is in units of `scale`, by default the mean variance.
    """
    d, covariance = len(scatter), scatter.double() / max(rows, 1)
    scale = float(covariance.diagonal().mean()) if scale is None else scale
    ridge = scale * (1e-5 + 0.01 * (d / max(rows, 1)) ** 2) + 1e-12
    identity = torch.eye(d, dtype=torch.float64)
    factor = torch.linalg.cholesky(covariance + ridge * identity)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T.float()


def soft_whitener(centred: Tensor) -> Tensor:
    """W that evens out only the wide directions. The narrow ones say little of what is shown."""
    scales = centred.std(0).clamp(min=1e-3 * float(centred.std()) + 1e-12)
    variances, axes = torch.linalg.eigh(scatter_of(centred / scales).double() / len(centred))
    return (axes / (variances.clamp(min=0) + 1).sqrt()).float() / scales[:, None]


@dataclass(frozen=True)
class Metric:
    """One look, in units of its deviations."""

    columns: slice
    centre: Tensor  # (d,) the mean of all the data
    whiten: Tensor  # (d, d), or one number for a look that is white as it comes

    @property
    def is_white(self) -> bool:
        return self.whiten.ndim == 0

    def __call__(self, features: ndarray) -> Tensor:
        return self.whitened(torch.from_numpy(features[:, self.columns]) - self.centre)

    def whitened(self, centred: Tensor) -> Tensor:
        return centred * self.whiten if self.is_white else centred @ self.whiten

    def in_features(self, directions: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """(K, width) and (K,), so that features @ first.T − second = self(features) @ them."""
        own = directions * self.whiten if self.is_white else self.whiten @ directions
        full = torch.zeros(directions.shape[1], width)
        full[:, self.columns] = own.T
        return full, self.centre @ own


@dataclass(frozen=True)
class _Spread:
    """Of one look in the control. It is summed once, and each class is then taken out of it."""

    metric: Metric  # with every class
    rows: Tensor  # (M, d), or empty for a white look
    scatter: Tensor
    scale: float

    def without(self, own: Tensor) -> Metric:
        whiten, total = self.metric.whiten, len(own)
        if self.metric.is_white or not own.any() or own.all():
            return self.metric
        # The last row moves the centre to the others' mean, which this class had pulled its way.
        gone = torch.cat([self.rows[own], self.rows[own].sum(0)[None] / (~own).sum().sqrt()])
        if len(gone) <= total / 256:
            # Whitened, the rest is I − zᵀz / M, which differs from I along few directions.
            z = (gone @ whiten).double()
            lengths, vectors = torch.linalg.eigh(z @ z.T)
            stretch = ((1 - lengths / total).clamp(min=1e-6).rsqrt() - 1) / lengths.clamp(min=1e-9)
            axes = (z.T @ vectors).float()
            whiten = torch.addmm(whiten, whiten @ axes * stretch.float(), axes.T)
        elif 4 * len(gone) < total:
            left = self.scatter - gone.double().T @ gone.double()
            whiten = whitener(left, total - len(gone), self.scale)
        else:  # the difference would be mostly rounding
            rest = self.rows[~own].double()
            whiten = whitener(scatter_of(rest - rest.mean(0)), len(rest), self.scale)
        return Metric(self.metric.columns, self.metric.centre, whiten)


@dataclass(frozen=True)
class Control:
    """A sample of all classes. It gives each class a metric that its own poison cannot distort."""

    samples: Samples
    spreads: dict[str, _Spread]

    @classmethod
    def of(cls, samples: Samples, means: ndarray, layout: Layout) -> Self:
        """`means` (classes, d) are those of the classes."""
        samples, spreads = samples[:: -(-len(samples) // CONTROL)], {}
        for name, columns in layout.looks.items():
            own = torch.from_numpy(means[:, columns][samples.labels])
            within, centre = torch.from_numpy(samples.features[:, columns]) - own, own.mean(0)
            scale = float(within.square().mean())
            if name in layout.white:
                rows, whiten = torch.zeros(0), torch.tensor((scale + 1e-12) ** -0.5)
                spreads[name] = _Spread(Metric(columns, centre, whiten), rows, rows, scale)
                continue
            rows = within + BETWEEN**0.5 * (own - centre)
            scatter = scatter_of(rows.sub_(rows.mean(0)).double())
            whiten = whitener(scatter, len(rows), scale)
            spreads[name] = _Spread(Metric(columns, centre, whiten), rows, scatter, scale)
        return cls(samples, spreads)

    def metrics(self, label: int) -> dict[str, Metric]:
        """By look, from the other classes alone."""
        own = torch.from_numpy(self.samples.makes(label))
        return {name: spread.without(own) for name, spread in self.spreads.items()}
