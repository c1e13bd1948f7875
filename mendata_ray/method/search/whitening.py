"""Metrics in which a set's features have unit covariance.

Shapes: M samples, d features.
"""

from dataclasses import dataclass
from typing import Self

import torch
from numpy import ndarray
from torch import Tensor

SLIGHT = 1 / 256  # a class that is no more of the control is taken out by a low-rank update


def scatter_of(rows: Tensor) -> Tensor:
    """rowsᵀ rows. numpy knows that it is symmetric, and takes half of torch's time."""
    values = rows.numpy()
    return torch.from_numpy(values.T @ values)


def whitener(scatter: Tensor, rows: int) -> Tensor:
    """W such that `centred @ W` has unit covariance, damped where the rows are too few to tell."""
    d, covariance = len(scatter), scatter.double() / max(rows, 1)
    ridge = covariance.diagonal().mean() * (1e-5 + 0.01 * (d / max(rows, 1)) ** 2) + 1e-12
    identity = torch.eye(d, dtype=torch.float64)
    factor = torch.linalg.cholesky(covariance + ridge * identity)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T.float()


@dataclass(frozen=True)
class Others:
    """The control, as one class sees it: without its own samples."""

    residuals: Tensor  # (M, d), its own too
    foreign: Tensor  # (M,) bool
    whiten: Tensor

    def __len__(self) -> int:
        return int(self.foreign.sum())

    def beyond(self, directions: Tensor, bounds: Tensor) -> Tensor:
        """How many lie further along each of these (d, K) directions than its bound."""
        return ((self.residuals @ directions > bounds) & self.foreign[:, None]).sum(0)


@dataclass(frozen=True)
class Control:
    """Samples of all classes, less their class means. They are summed once, not for each class."""

    residuals: Tensor
    labels: Tensor
    scatter: Tensor
    whiten: Tensor

    @classmethod
    def of(cls, residuals: ndarray, labels: ndarray) -> Self:
        rows = torch.from_numpy(residuals).contiguous()
        scatter = scatter_of(rows)
        return cls(rows, torch.from_numpy(labels), scatter, whitener(scatter, len(rows)))

    def without(self, label: int) -> Others:
        foreign = self.labels != label
        own, total = self.residuals[~foreign], len(foreign)
        if len(own) <= SLIGHT * total:
            # Whitened, the rest is I − zᵀz / M, which differs from I along few directions.
            z = (own @ self.whiten).double()
            lengths, vectors = torch.linalg.eigh(z @ z.T)
            stretch = ((1 - lengths / total).clamp(min=1e-6).rsqrt() - 1) / lengths.clamp(min=1e-9)
            axes = (z.T @ vectors).float()
            whiten = torch.addmm(self.whiten, self.whiten @ axes * stretch.float(), axes.T)
        elif 2 * len(own) < total:
            whiten = whitener(self.scatter.double() - (own.T @ own).double(), total - len(own))
        else:  # the difference would be mostly rounding
            rest = self.residuals[foreign]
            whiten = whitener(rest.T @ rest, len(rest))
        return Others(self.residuals, foreign, whiten)
