"""What does an image show? Linear discriminants, learnt from the set's own labels.

Each sample is judged by a model that did not see it, so a wrong label cannot vouch for itself.
Shapes: n samples, d features, C classes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.table import Samples, uniform

FOLDS = 4
FEWEST = 8  # examples; a class with fewer is unknown
UNKNOWN = -1e4  # the logit of such a class
HEDGE = 0.02  # the probability that is spread over all classes, since even clear images mislead
TEMPERATURES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1.0)
CALIBRATED = 4096  # samples that the temperature and the bars are taken from
DOUBT = np.log(0.1)  # a label that is less probable than this is doubtful
BAR = 0.75  # a misfit looks less like its class than this share of other classes' images reach


def class_means(features: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """(C, d) means and (C,) sizes."""
    sizes = labels.bincount(minlength=classes)
    sums = torch.zeros(classes, features.shape[1]).index_add_(0, labels, features)
    return sums / sizes.clamp(min=1)[:, None], sizes


def damped_factor(scatter: Tensor, count: int) -> Tensor:
    """Cholesky factor of the covariance, pulled towards its diagonal where samples are few."""
    covariance = scatter.double() / max(count, 1)
    ridge = covariance.diagonal() * (1e-3 + len(scatter) / max(count, 1) / 2) + 1e-8
    return torch.linalg.cholesky(covariance + ridge.diag())


@dataclass(frozen=True)
class Recogniser:
    columns: ndarray  # start and stop of the features that it reads
    weights: ndarray  # (FOLDS, d, C)
    bias: ndarray  # (FOLDS, C)
    bars: ndarray  # (C,) log probability of its own label, below which a sample is a misfit

    @property
    def known(self) -> ndarray:
        return self.bias[0] > UNKNOWN

    @classmethod
    def fit(cls, samples: Samples, columns: slice, classes: int, taught: ndarray) -> Self | None:
        """Learn from the samples in the mask `taught`. None unless two classes have enough."""
        known = np.bincount(samples.labels[taught], minlength=classes) >= FEWEST
        if known.sum() < 2:
            return None
        taught = taught & known[samples.labels]
        x = torch.from_numpy(samples.features[:, columns][taught])
        y = torch.from_numpy(samples.labels[taught]).long()
        fold = torch.from_numpy(_fold(samples.seeds[taught]))
        centre = x.mean(0)
        residuals = x - class_means(x, y, classes)[0][y]
        scatters = torch.stack(
            [part.T @ part for part in (residuals[fold == k] for k in range(FOLDS))]
        )
        weights, bias = [], []
        for k in range(FOLDS):
            means, sizes = class_means(x[fold != k] - centre, y[fold != k], classes)
            factor = damped_factor(scatters.sum(0) - scatters[k], int(sizes.sum()))
            own = torch.cholesky_solve(means.T.double(), factor).float()
            # Sampling noise lengthens a small class's mean, which would count against the class.
            noise = (residuals[fold == k][:64].double().T).contiguous()
            noise = torch.linalg.solve_triangular(factor, noise, upper=False).square().sum(0)
            length = (means.T * own).sum(0) - noise.mean().nan_to_num().float() / sizes.clamp(min=1)
            weights.append(own)
            bias.append(-length / 2 - centre @ own)
        raw = cls(
            np.array([columns.start, columns.stop]),
            torch.stack(weights).numpy(),
            np.where(known, torch.stack(bias).numpy(), UNKNOWN),
            np.zeros(classes),
        )
        return raw._calibrated(samples, taught)

    def _calibrated(self, samples: Samples, taught: ndarray) -> Self:
        """Features are not Gaussian, so the raw probabilities are far too sure of themselves."""
        at = np.flatnonzero(self.known[samples.labels])
        at = at[uniform(samples.seeds[at], "calibration") < CALIBRATED / len(at)]
        logits, labels = self._logits(samples[at]), torch.from_numpy(samples.labels[at]).long()

        def surprise(temperature: float) -> float:
            own = (temperature * logits).softmax(1).gather(1, labels[:, None])[taught[at]]
            return -float((own + HEDGE / self.known.sum()).log().mean())

        best = min(TEMPERATURES, key=surprise)
        elsewhere = (best * logits).log_softmax(1).scatter(1, labels[:, None], torch.nan)
        bars = np.where(self.known, np.nanquantile(elsewhere.numpy(), BAR, axis=0), -np.inf)
        bias = np.where(self.known, best * self.bias, UNKNOWN)
        return type(self)(self.columns, best * self.weights, bias, bars)

    def _logits(self, samples: Samples) -> Tensor:
        # Double precision keeps the batch's size from deciding a near tie.
        features = torch.from_numpy(samples.features[:, slice(*self.columns)]).double()
        logits = torch.zeros(len(samples), len(self.bars), dtype=torch.float64)
        folds = _fold(samples.seeds)
        for k in range(FOLDS):
            weights, bias = (
                torch.tensor(x[k], dtype=torch.float64) for x in (self.weights, self.bias)
            )
            logits[folds == k] = features[folds == k] @ weights + bias
        return logits.masked_fill(torch.from_numpy(~self.known), UNKNOWN)

    def log_probabilities(self, samples: Samples) -> ndarray:
        """(n, C)."""
        return self._logits(samples).log_softmax(1).numpy()

    def probabilities(self, samples: Samples) -> ndarray:
        """(n, C), hedged, so that no class is ever ruled out."""
        sure = np.exp(self.log_probabilities(samples))
        return (1 - HEDGE) * sure + HEDGE / self.known.sum()

    def own(self, samples: Samples) -> ndarray:
        """(n,): the log probability of each sample's label; 0 if its class is unknown."""
        own = np.zeros(len(samples))
        for start in range(0, len(samples), CALIBRATED):  # n × C at once could be too large
            part = slice(start, start + CALIBRATED)
            found = self.log_probabilities(samples[part])
            own[part] = found[np.arange(len(found)), samples.labels[part]]
        return own * self.known[samples.labels]

    def misfits(self, samples: Samples) -> ndarray:
        return self.own(samples) < self.bars[samples.labels]


def _fold(seeds: ndarray) -> ndarray:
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
