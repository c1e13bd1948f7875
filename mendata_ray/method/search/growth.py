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

from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.records import MARGINAL, NO_LABEL
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.marks import Whitened
from mendata_ray.method.search.whitening import Control, Metric, class_means
from mendata_ray.method.views.base import Layout

FREEDOM = 6  # of the Student distributions that model a mark: real features have heavy tails
# Log odds from which a sample is flagged. A missed poison costs more than a treated honest image.
FLAGGED_ODDS = -1.25
HARM = 0.015  # of the honest images of its class: the most that a finding is expected to flag
LYING = 0.25  # in a finding with a smaller share of true labels, none is believed
BELIEVED = 0.01  # in any other, the probability from which a member's label is
CLEAR = 0.6  # probability from which a new label is clear
FEWEST = 3  # members that a mixture can be estimated from
PASSES, SETTLED = 20, 0.03  # growth ends once a pass changes less than this share of the members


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
        self, samples: Samples, probabilities: ndarray, along: ndarray | None = None
    ) -> ndarray:
        """`along` is given for the samples that have drawn `direction` towards themselves."""
        along = self._along(samples) if along is None else along
        honest, member = self.marks
        # Past either mean a mark says no more, whichever distribution has the longer tail.
        along = along.clip(honest[0] - honest[1], member[0] + member[1])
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


def grow(
    samples: Samples, seeds: list[Seed], recogniser: Recogniser, layout: Layout, labelled: ndarray
) -> tuple[list[Mixture], Recogniser]:
    """A mixture for each seed that is large enough, and a recogniser that no member has taught."""
    assert layout.content is not None
    classes, fitting = len(recogniser.bars), labelled & ~recogniser.misfits(samples)
    features, labels = torch.from_numpy(samples.features), torch.from_numpy(samples.labels).long()
    means = class_means(features, labels, classes)[0].numpy()
    control = Control.of(samples, means, layout)
    growing = [
        _Growing(seed, samples, means, control.metrics(seed.label))
        for seed in seeds
        if seed.members.sum() >= FEWEST
    ]
    # A mark that comes in several versions is taken in one after another, which needs many passes.
    for _ in range(PASSES if growing else 0):
        taken = np.zeros(len(samples))
        for one in growing:
            taken[one.at] += one.weights
        innocent = labelled & (taken < 0.3)
        refitted = Recogniser.fit(samples, layout.content, classes, innocent & fitting, innocent)
        recogniser = refitted or recogniser
        if max(one.step(recogniser.probabilities(one.samples)) for one in growing) < SETTLED:
            break
    return [one.sparing() for one in growing], recogniser


def grow_claim(
    samples: Samples, seed: Seed, probabilities: ndarray, metrics: dict[str, Metric]
) -> tuple[Mixture, ndarray]:
    """Among the samples of one word or tag, which are all of class 0. Also which it flags."""
    means = np.zeros((2, samples.features.shape[1]), np.float32)
    growing = _Growing(replace(seed, label=0), replace(samples, claims=None), means, metrics)
    for _ in range(PASSES):
        if growing.step(probabilities) < SETTLED:
            break
    # The honest samples that are taken for false ones hardly bear out their claim, so cost little.
    mixture = growing.mixture if growing.mixture.truthful < LYING else growing.sparing()
    odds = growing.odds + mixture.prior - growing.mixture.prior
    return replace(mixture, label=seed.label), odds >= FLAGGED_ODDS


class _Growing:
    mixture: Mixture
    odds: ndarray

    def __init__(
        self, seed: Seed, samples: Samples, means: ndarray, metrics: dict[str, Metric]
    ) -> None:
        self.at = np.flatnonzero(samples.fall_under(seed.label))
        self.seed, self.samples = seed, samples[self.at]
        self.weights = seed.members[self.at].astype(float)
        # Across classes, each sample is first moved from its class's mean to a common one.
        self.shifts = (means - self.samples.features.mean(0)) * (seed.label == MARGINAL)
        features = self.samples.features - self.shifts[self.samples.labels]
        looks = [metric(features) for metric in metrics.values()]
        self.whitened = Whitened(looks, metrics.values(), means.shape[1])

    def step(self, probabilities: ndarray) -> float:
        """A few passes under one recogniser. Returns the share of the members that changed."""
        before = self.weights
        for _ in range(3):
            self.odds = self._fit(probabilities)
            if (updated := torch.from_numpy(self.odds).sigmoid().numpy()).sum() >= FEWEST:
                self.weights = updated
        return float(np.abs(self.weights - before).sum() / self.weights.sum())

    def sparing(self) -> Mixture:
        """The mixture, strict enough to flag no more than HARM of the honest images."""
        odds = np.sort(self.odds)[::-1].copy()
        honest = torch.from_numpy(-odds).sigmoid().numpy().cumsum()
        lowest = odds[min(honest.searchsorted(max(HARM * honest[-1], FEWEST)), len(odds) - 1)]
        return replace(self.mixture, prior=self.mixture.prior - max(0, lowest - FLAGGED_ODDS))

    def _fit(self, probabilities: ndarray) -> ndarray:
        """Fits the mixture to the memberships. Returns the log odds that follow from it."""
        seed, weights, labels = self.seed, self.weights, self.samples.labels
        marks = self.whitened.marks(torch.from_numpy(weights).float()[:, None])
        total = weights.sum()
        along, direction = marks.scores[:, 0].double().numpy(), marks.directions[0].numpy()
        # One made-up honest sample at 0 ± 1 keeps a class with no others in bounds.
        usual = _moments(np.append(along, [-1, 1]), np.append(1 - weights, [0.5, 0.5]))
        classes, own = probabilities.shape[1], (np.arange(len(labels)), labels)
        mixture = Mixture(
            seed.finding,
            seed.label,
            direction,
            centres=float(marks.offsets) + self.shifts @ direction,
            marks=np.stack([usual, np.maximum(_moments(along, weights), usual)]),
            prior=np.log(total / max(len(weights) - total, 1)),
            truthful=0.5,
            sources=np.ones(classes),
        )
        for _ in range(8):
            shown = mixture.shown(probabilities, labels)
            shown /= shown.sum(1, keepdims=True)
            foreign = weights @ shown - np.bincount(labels, weights * shown[own], classes)
            truthful = (weights @ shown[own] + 0.5) / (total + 1)
            truthful = min(truthful, LYING / 2) if seed.lying else truthful
            mixture = replace(mixture, truthful=truthful, sources=foreign.clip(0) + 1 / classes)
        self.mixture = mixture
        return mixture.log_odds(self.samples, probabilities, along)


def _moments(values: ndarray, weights: ndarray) -> ndarray:
    mean = np.average(values, weights=weights)
    return np.array([mean, max(np.average((values - mean) ** 2, weights=weights) ** 0.5, 0.5)])
