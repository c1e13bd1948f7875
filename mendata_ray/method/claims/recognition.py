"""What does an image show? Linear discriminants, learnt from the set's own labels.

Each sample is judged by a model that did not see it, so a wrong label cannot vouch for itself.
Shapes: n samples, d features, C classes, of which K are known.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.samples.table import Samples, uniform
from mendata_ray.method.search.whitening import class_means, scatter_of

FOLDS = 4
FEWEST = 8  # examples; a class with fewer is unknown
UNKNOWN = -1e4  # the logit of such a class
HEDGE = 0.02  # the probability that is spread over all classes, since even clear images mislead
CALIBRATED = 4096  # samples that the temperature and the bars are taken from
DOUBT = np.log(0.1)  # a label that is less probable than this is doubtful
BAR = 0.75  # a misfit looks less like its class than this share of other classes' images reach


def damped_factor(scatter: Tensor, count: int) -> Tensor:
    """Cholesky factor of the covariance, pulled towards its diagonal where samples are few."""
    covariance = scatter.double() / max(count, 1)
    ridge = covariance.diagonal().abs() * (1e-3 + len(scatter) / max(count, 1) / 2)
    ridge += 1e-5 * covariance.diagonal().abs().mean() + 1e-8  # more than rounding can take away
    return torch.linalg.cholesky(covariance + ridge.diag())


def temperature_for(logits: Tensor, labels: Tensor) -> float:
    """Features are not Gaussian, so a discriminant's logits are far too sure of themselves."""

    def surprise(temperature: float) -> float:
        own = (temperature * logits).softmax(1).gather(1, labels[:, None])
        return -float((own + HEDGE / logits.shape[1]).log().mean())

    return min(np.geomspace(0.1, 1, 9).tolist(), key=surprise)


@dataclass(frozen=True)
class Recogniser:
    columns: ndarray  # start and stop of the features that it reads
    weights: ndarray  # (FOLDS, d, K)
    bias: ndarray  # (FOLDS, C)
    bars: ndarray  # (C,) log probability of its own label, below which a sample is a misfit

    @property
    def known(self) -> ndarray:
        return self.bias[0] > UNKNOWN

    @classmethod
    def fit(
        cls,
        samples: Samples,
        columns: slice,
        classes: int,
        taught: ndarray,
        honest: ndarray | None = None,
    ) -> Self | None:
        """Learn from the samples in the mask `taught`. None unless two classes have enough.

        It is made as sure of itself as it deserves on those that are `honest`, by default the same.
        """
        known = np.bincount(samples.labels[taught], minlength=classes) >= FEWEST
        if known.sum() < 2:
            return None
        taught = taught & known[samples.labels]
        folds, names = fold_of(samples.seeds), np.cumsum(known) - 1
        parts = [
            (
                torch.from_numpy(samples.features[at, columns]),
                torch.tensor(names[samples.labels[at]]),
            )
            for at in (np.flatnonzero(taught & (folds == k)) for k in range(FOLDS))
        ]
        means, sizes = map(
            torch.stack, zip(*(class_means(x, y, int(known.sum())) for x, y in parts), strict=True)
        )
        sums = means * sizes[..., None]
        centre, overall = sums.sum((0, 1)) / sizes.sum(), sums.sum(0) / sizes.sum(0)[:, None]
        residuals = [x.sub_(overall[y]) for x, y in parts]
        scatters = torch.stack(list(map(scatter_of, residuals)))
        weights, bias = [], np.full((FOLDS, classes), UNKNOWN)
        for k in range(FOLDS):
            others = sizes.sum(0) - sizes[k]
            apart = (sums.sum(0) - sums[k] - others[:, None] * centre) / others.clamp(min=1)[
                :, None
            ]
            # About the teachers' own means, or the fold's labels would have a say after all.
            drift = (apart + centre - overall) * others[:, None].sqrt()
            scatter = scatters.sum(0) - scatters[k] - drift.T @ drift
            factor = damped_factor(scatter, int(others.sum()))
            own = torch.cholesky_solve(apart.T.double(), factor)
            # Sampling noise lengthens a small class's mean, which would count against the class.
            noise = (residuals[k][:64].double().T).contiguous()
            noise = torch.linalg.solve_triangular(factor, noise, upper=False).square().sum(0)
            length = (apart.T * own).sum(0) - noise.mean().nan_to_num().float() / others.clamp(
                min=1
            )
            weights.append(own)
            bias[k, known] = (-length / 2 - centre.double() @ own).numpy()
        raw = cls(
            np.array([columns.start, columns.stop]),
            torch.stack(weights).numpy(),
            bias,
            np.zeros(classes),
        )
        return raw._calibrated(samples, taught if honest is None else honest)

    def _calibrated(self, samples: Samples, taught: ndarray) -> Self:
        at = np.flatnonzero(self.known[samples.labels])
        at = at[uniform(samples.seeds[at], "calibration") < CALIBRATED / len(at)]
        logits = self._logits(samples[at])
        labels = torch.from_numpy(self._place(samples.labels[at]))

        best = temperature_for(logits[taught[at]].float(), labels[taught[at]])
        elsewhere = (best * logits).log_softmax(1).scatter(1, labels[:, None], torch.nan)
        bars = np.full(len(self.bars), -np.inf)
        bars[self.known] = np.nanquantile(elsewhere.numpy(), BAR, axis=0)
        bias = np.where(self.known, best * self.bias, UNKNOWN)
        return type(self)(self.columns, best * self.weights, bias, bars)

    def _place(self, labels: ndarray) -> ndarray:
        """Of these known classes, among the known."""
        return (np.cumsum(self.known) - 1)[labels]

    def _logits(self, samples: Samples) -> Tensor:
        """(n, K)."""
        logits, folds = np.empty((len(samples), self.weights.shape[2])), fold_of(samples.seeds)
        for k in range(FOLDS):
            # Double precision keeps the batch's size from deciding a near tie.
            features = samples.features[folds == k, slice(*self.columns)].astype(np.float64)
            if len(features):
                logits[folds == k] = features @ self.weights[k] + self.bias[k, self.known]
        return torch.from_numpy(logits)

    def log_probabilities(self, samples: Samples) -> ndarray:
        """(n, C)."""
        found = np.full((len(samples), len(self.bars)), UNKNOWN)
        found[:, self.known] = self._logits(samples).log_softmax(1).numpy()
        return found

    def probabilities(self, samples: Samples) -> ndarray:
        """(n, C), hedged, so that no class is ever ruled out."""
        sure = np.exp(self.log_probabilities(samples))
        return (1 - HEDGE) * sure + HEDGE / self.known.sum()

    def own(self, samples: Samples) -> ndarray:
        """(n,): the log probability of each sample's label; 0 if its class is unknown."""
        own, judged = np.zeros(len(samples)), np.flatnonzero(self.known[samples.labels])
        for start in range(0, len(judged), CALIBRATED):  # n × K at once could be too large
            part = samples[at := judged[start : start + CALIBRATED]]
            found = self._logits(part).log_softmax(1).numpy()
            own[at] = found[np.arange(len(at)), self._place(part.labels)]
        return own

    def misfits(self, samples: Samples) -> ndarray:
        return self.own(samples) < self.bars[samples.labels]


def fold_of(seeds: ndarray) -> ndarray:
    return (uniform(seeds, "fold") * FOLDS).astype(np.int64)


def fit_robustly(
    samples: Samples, columns: slice, classes: int, labelled: ndarray
) -> Recogniser | None:
    """Fit again without the doubtful samples, lest many wrong labels teach it to accept them."""
    recogniser = Recogniser.fit(samples, columns, classes, labelled)
    for _ in range(3):
        if recogniser is not None:
            taught = labelled & (recogniser.own(samples) >= DOUBT)
            recogniser = Recogniser.fit(samples, columns, classes, taught) or recogniser
    return recogniser
