"""From the samples that gave a finding away to all that belong to it.

A search finds the most striking poisons. Here a class is a mixture of honest images and members.
A member shows some source class, perhaps not its label, and its features are shifted by a mark:

    log odds(member) = log odds(any) + log P(mark | member) / P(mark | honest)
                                     + log P(content | member) / P(content | honest)

Expectation-maximisation alternates between these odds and everything that they rest on. Members
are kept out of what counts as honest, so the mark stands out more with each pass.
Shapes: n samples, d features, C classes.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.recognition import Recogniser, class_means, damped_factor
from mendata_ray.method.records import MARGINAL, NO_LABEL
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.whitening import scatter_of
from mendata_ray.method.views.base import Layout

PASSES = 12
SETTLED = 0.03  # growth ends when a pass changes the members by less than this share
FREEDOM = 6  # of the Student distributions that model a mark: real features have heavy tails
# Log odds from which a sample is flagged. A missed poison costs more than a treated honest image.
FLAGGED_ODDS = -1.25
LYING = 0.25  # in a finding with a smaller share of true labels, none is believed
BELIEVED = 0.01  # in any other, the probability from which a member's label is
CLEAR = 0.6  # probability from which a new label is clear
FEWEST = 3  # members that a mixture can be estimated from


@dataclass(frozen=True)
class Mixture:
    finding: int
    label: int  # its class, or MARGINAL
    direction: ndarray  # (d,) along which the mark shifts the features
    centres: ndarray  # (C,) where each class's honest images lie along it
    marks: ndarray  # (2, 2): mean and deviation from there, of honest images and of members
    prior: float  # log odds of being a member
    truthful: float  # the share of the members that show their own label
    sources: ndarray  # (C,) what the others show

    def covers(self, labels: ndarray) -> ndarray:
        return (labels == self.label) | (self.label == MARGINAL)

    def shown(self, probabilities: ndarray, labels: ndarray) -> ndarray:
        """(n, C): for members, the probability of showing each class, up to a factor per row."""
        own = labels[:, None] == np.arange(len(self.sources))
        others = np.where(own, 0, self.sources)
        others *= (1 - self.truthful) / others.sum(1, keepdims=True)
        return probabilities * np.where(own, self.truthful, others)

    def read_labels(self, probabilities: ndarray, labels: ndarray) -> tuple[ndarray, ndarray]:
        """For members: whether the label is true, and else the clear new one, or NO_LABEL."""
        own = (np.arange(len(labels)), labels)
        if self.truthful >= LYING:
            shown = self.shown(probabilities, labels)
            return shown[own] >= BELIEVED * shown.sum(1), np.full(len(labels), NO_LABEL)
        # `sources` is left out: it would only repeat the recogniser's own bias.
        others = probabilities.copy()
        others[own] = 0
        clear = others.max(1) >= CLEAR * (others.sum(1) + probabilities[own] / 4)
        return np.zeros(len(labels), bool), np.where(clear, others.argmax(1), NO_LABEL)

    def _along(self, samples: Samples) -> ndarray:
        return samples.features @ self.direction.astype(np.float64) - self.centres[samples.labels]

    def bears_mark(self, samples: Samples, traces: bool) -> ndarray:
        """Whether each lies nearer to the members than to honest images, whatever it shows.

        With `traces`, it is enough to lie further that way than honest images do.
        """
        honest, member = self.marks
        middle = (honest[0] + member[0]) / 2
        return self._along(samples) > (min(middle, honest[0] + 3 * honest[1]) if traces else middle)

    def log_odds(
        self, samples: Samples, probabilities: ndarray, pull: ndarray | float = 0
    ) -> ndarray:
        """`pull` is how far each sample has drawn `direction` towards itself."""
        along = self._along(samples)
        honest, member = self.marks
        # Past either mean a mark says no more, whichever distribution has the longer tail.
        along = (along - pull).clip(honest[0] - honest[1], member[0] + member[1])
        mark = _log_density(along, *member) - _log_density(along, *honest)
        own = probabilities[np.arange(len(samples)), samples.labels]
        return self.prior + mark + np.log(self.shown(probabilities, samples.labels).sum(1) / own)


def _log_density(x: ndarray, mean: float, deviation: float) -> ndarray:
    squared_scale = deviation**2 * (FREEDOM - 2) / FREEDOM
    return -(FREEDOM + 1) / 2 * np.log1p((x - mean) ** 2 / squared_scale / FREEDOM) - np.log(
        deviation
    )


@dataclass(frozen=True)
class Seed:
    finding: int
    label: int
    members: ndarray  # (n,) bool
    lying: bool = False  # its labels are known to be wrong, whatever the recogniser has learnt


@dataclass(frozen=True)
class Honest:
    """What images are like when nobody has tampered with them."""

    recogniser: Recogniser
    means: Tensor  # (C, d)
    factor: Tensor  # of the covariance within classes


class _Scatter:
    """Sums over all samples, from which a few can be taken out far faster than summing again."""

    def __init__(self, samples: Samples, width: int, classes: int) -> None:
        features = torch.from_numpy(samples.features[:, :width])
        self.labels = torch.from_numpy(samples.labels).long()
        self.means, self.sizes = class_means(features, self.labels, classes)
        self.residuals = features - self.means[self.labels]
        self.total = scatter_of(self.residuals).double()

    def without(self, members: ndarray) -> tuple[Tensor, Tensor]:
        """The other samples' class means, and the factor of their covariance within classes."""
        gone = self.residuals[members].double()
        pull, lost = class_means(gone.float(), self.labels[members], len(self.sizes))
        left = self.sizes - lost
        shifts = -pull * (lost / left.clamp(min=1))[:, None]
        scatter = self.total - gone.T @ gone - (shifts.T * left).double() @ shifts.double()
        scatter += 1e-5 * self.total.diagonal().diag()  # more than the sums' rounding can take away
        means = self.means + shifts
        means[left == 0] = left.float() @ means / left.sum().clamp(min=1)
        return means, damped_factor(scatter, int(left.sum()))


def grow(
    samples: Samples,
    seeds: list[Seed],
    recogniser: Recogniser,
    layout: Layout,
    labelled: ndarray,
    passes: int = PASSES,
) -> tuple[list[Mixture], Recogniser]:
    """A mixture for each seed that is large enough, and a recogniser that no member has taught."""
    assert layout.content is not None
    classes, width = len(recogniser.bars), layout.content.stop
    fitting = labelled & ~recogniser.misfits(samples)
    seeds = [seed for seed in seeds if seed.members.sum() >= FEWEST]
    if not seeds:
        return [], recogniser
    memberships = [seed.members.astype(float) for seed in seeds]
    mixtures: list[Mixture] = []
    scatter = _Scatter(samples, width, classes)
    for _ in range(passes):
        innocent = np.sum(memberships, 0) < 0.3
        recogniser = (
            Recogniser.fit(samples, layout.content, classes, fitting & innocent) or recogniser
        )
        honest = Honest(recogniser, *scatter.without(~innocent))
        mixtures, moved = [], 0.0
        for seed, membership in zip(seeds, memberships, strict=True):
            at = np.flatnonzero((samples.labels == seed.label) | (seed.label == MARGINAL))
            mixture, odds = _fit(seed, samples[at], membership[at], honest)
            mixtures.append(mixture)
            if (updated := torch.from_numpy(odds).sigmoid().numpy()).sum() >= FEWEST:
                moved = max(moved, np.abs(updated - membership[at]).sum() / updated.sum())
                membership[at] = updated
        if moved < SETTLED:
            break
    return mixtures, recogniser


def _fit(seed: Seed, samples: Samples, weights: ndarray, honest: Honest) -> tuple[Mixture, ndarray]:
    """The mixture that fits these memberships, and the log odds that follow from it."""
    classes, width = honest.means.shape
    probabilities, labels = honest.recogniser.probabilities(samples), samples.labels
    total, rest = weights.sum(), max((1 - weights).sum(), 1)
    own = (np.arange(len(samples)), labels)
    blank = np.zeros(0)
    mixture = Mixture(
        seed.finding, seed.label, blank, blank, blank, np.log(total / rest), 0.5, np.ones(classes)
    )
    for _ in range(8):
        shown = mixture.shown(probabilities, labels)
        shown /= shown.sum(1, keepdims=True)
        foreign = weights @ shown - np.bincount(labels, weights * shown[own], classes)
        truthful = (weights @ shown[own] + 0.5) / (total + 1)
        truthful = min(truthful, LYING / 2) if seed.lying else truthful
        mixture = replace(mixture, truthful=truthful, sources=foreign.clip(0) + 1 / classes)

    # The mark is what members have beyond the class that they show.
    features, means = torch.from_numpy(samples.features[:, :width]), honest.means
    marks = features - torch.from_numpy(shown).float() @ means
    mark = torch.from_numpy(weights / total).float() @ marks
    direction = torch.cholesky_solve(mark.double()[:, None], honest.factor)[:, 0].float()
    length = float(mark @ direction) ** 0.5 + 1e-9
    centred = features - means[labels]
    along = (centred @ direction).numpy() / length

    # A sample is scored without its own pull on the direction, or any few outliers would do.
    pull, pulling = np.zeros(len(samples)), np.flatnonzero(weights > 0.01).tolist()
    factor = honest.factor.float()
    a, b = (
        torch.linalg.solve_triangular(factor, x[pulling].T, upper=False)
        for x in (centred, marks - mark)
    )
    pull[pulling] = weights[pulling] / total * (a * b).sum(0).numpy() / length

    usual, marked = (_moments(along - pull, w) for w in (1 - weights + 1e-9, weights))
    direction = direction / length
    mixture = replace(
        mixture,
        direction=np.pad(direction.numpy(), (0, samples.features.shape[1] - width)),
        centres=(means @ direction).numpy(),
        marks=np.stack([usual, np.maximum(marked, usual)]),
    )
    return mixture, mixture.log_odds(samples, probabilities, pull)


def _moments(values: ndarray, weights: ndarray) -> ndarray:
    mean = np.average(values, weights=weights)
    return np.array([mean, max(np.average((values - mean) ** 2, weights=weights) ** 0.5, 0.5)])
