"""The judge of classes, tags and single words: a linear discriminant on one content view.

A sample's *margin* is how much nearer it lies to its claim's mean than to its rivals'. No sample
has a say in the mean that judges it, so a wrong label cannot vouch for itself. A mark that many
poisons share would still become a trait of their claim, so that is learnt again without each group.
Shapes: m samples of one claim, M of the control, d features, R common claims, K groups.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.claims.judges import GROSS, HEDGE, Hearing, Opinion, Unmoved, hedged
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.samples.whitening import Control, Metric, damped_whitener, product

COMPARED = 768  # strangers, from whom the ranks are taken
EVEN = 4  # made-up members, spread over the rivals, beside those whose classes are estimated
NEWTON_STEPS = 7  # so few also keep the odds finite, where the two sides do not meet
FEWEST = 5  # teachers of a claim, or strangers to it


@dataclass(frozen=True)
class Margins:
    """The stored rule. Its columns are claims' means, and the last is that of the strangers."""

    columns: ndarray  # start and stop of the features that it reads
    claims: ndarray  # of its first columns: those that it judges
    weights: ndarray  # (d + 1, columns); the last row is a bias
    calibration: ndarray  # slope and offset, from a margin to the log odds of a true claim

    def logits(self, samples: Samples) -> ndarray:
        # Double precision keeps the batch's size from deciding a near tie.
        features = samples.features[:, slice(*self.columns)].astype(np.float64, copy=False)
        return features @ self.weights[:-1] + self.weights[-1]

    def wrongness(self, samples: Samples) -> ndarray:
        logits = torch.from_numpy(self.logits(samples))
        is_own = np.zeros(logits.shape, bool)
        is_own[:, : len(self.claims)] = samples.make(self.claims)
        margins = _margins(logits, torch.from_numpy(is_own))
        log_odds = self.calibration[0] * margins + self.calibration[1]
        return np.where(is_own.any(1), hedged(log_odds).numpy(), 0)


@dataclass(frozen=True)
class Discriminant:
    control: Control
    metric: Metric
    z: Tensor  # (M, d): the control, whitened
    means: Tensor  # (R, d)
    is_network: bool = False
    is_strong: bool = False  # a network, where nothing reads captions: it may convict with no mark
    usual: float | None = None  # see `Hearing`
    ease: float | None = None  # the mean rank of a class's images, which is 0.5 by chance

    @classmethod
    def fit(
        cls, control: Control, columns: slice, is_network: bool = False, is_strong: bool = False
    ) -> Self:
        content = torch.from_numpy(control.samples.features[:, columns])
        centred = content - content.mean(0)
        metric = Metric(columns, content.mean(0), damped_whitener(centred))
        z = metric.whitened(centred)
        means = control.making.float().T @ z / control.sizes[:, None]
        judge = cls(control, metric, z, means, is_network, is_strong)
        if not control.is_exclusive or len(means) < 2:
            return judge
        logits, ranks = judge.logits(z, means, control.making, control.sizes), []
        for place, makes in enumerate(control.making.T):
            margins = _margins(logits, torch.arange(len(means)) == place)
            others = margins[~makes].sort().values
            ranks.append(torch.searchsorted(others, margins[makes]) / max(len(others), 1))
        usual = float(np.median([(own < GROSS).float().mean() for own in ranks]))
        ease = float(np.mean([own.mean() for own in ranks]))
        return replace(judge, usual=usual if is_strong else None, ease=ease)

    def bias(self, means: Tensor, counts: Tensor) -> Tensor:
        """Sampling noise lengthens a small claim's mean, which would count against the claim."""
        return (self.z[:64].square().sum(1).median() / counts - means.square().sum(1)) / 2

    def logits(self, z: Tensor, means: Tensor, parts: Tensor, counts: Tensor) -> Tensor:
        """Nearness to each mean, less the row's own pull, if it has a part (n, means) in it."""
        lengths, along = torch.linalg.vector_norm(z, dim=1, keepdim=True) ** 2, product(z, means.T)
        distances = lengths - 2 * along + means.square().sum(1)
        stretch = (counts / (counts - parts.float()).clamp(min=1)).square() - 1
        return along + self.bias(means, counts) - stretch * distances / 2

    def stored(self, claims: ndarray, means: Tensor, bias: Tensor, calibration: Tensor) -> Margins:
        weights = self.metric.whiten @ means.T
        table = torch.cat([weights, (bias - self.metric.centre @ weights)[None]]).numpy()
        columns = np.array([self.metric.columns.start, self.metric.columns.stop])
        return Margins(columns, claims, table, calibration.numpy())

    def of_all(self) -> tuple[Margins, ndarray]:
        """A rule for all common claims at once, and its logits for the control."""
        control, bias = self.control, self.bias(self.means, self.control.sizes)
        logits = self.logits(self.z, self.means, control.making, control.sizes)
        return self.stored(control.common, self.means, bias, torch.zeros(2)), logits.numpy()

    def hear(self, claim: int, samples: Samples) -> Hearing | None:
        control = self.control
        if claim == MARGINAL:
            return self._across(samples) if control.is_exclusive and len(self.means) > 1 else None
        lacks = torch.from_numpy(control.strangers(claim))
        if lacks.sum() < FEWEST or claim == control.unlabelled:
            return None
        is_rival = torch.from_numpy(control.common != claim) & control.is_exclusive
        parts = torch.cat([control.making[:, is_rival], lacks[:, None]], 1)
        means = torch.cat([self.means[is_rival], (lacks.float() @ self.z / lacks.sum())[None]])
        at, own = lacks.nonzero()[:COMPARED, 0], self.metric(samples.features)
        z = torch.cat([own, self.z[at]])
        rivals = self.logits(z, means, F.pad(parts[at], (0, 0, len(own), 0)), parts.sum(0))
        in_control = torch.from_numpy(np.isin(samples.rows, control.samples.rows))
        shares = parts[at] / parts[at].sum(0).clamp(min=1)
        return _Relearning(self, claim, z, in_control, means, parts.sum(0), rivals, shares)

    def _across(self, samples: Samples) -> Unmoved:
        """Each sample is judged by its own class, and some other class's margin is a stranger's."""
        is_own, counts = torch.from_numpy(samples.make(self.control.common)), self.control.sizes
        in_control = torch.from_numpy(np.isin(samples.rows, self.control.samples.rows))
        logits = self.logits(
            self.metric(samples.features), self.means, is_own & in_control[:, None], counts
        )
        judged, true = is_own.any(1), _margins(logits, is_own)
        turns = 1 + torch.arange(len(logits)) % (len(counts) - 1)
        other = F.one_hot((is_own.byte().argmax(1) + turns) % len(counts), len(counts)).bool()
        false, true = _margins(logits, other)[judged, None], true.where(judged, 0)[:, None]
        calibration = _calibration(
            true, judged[:, None].float(), false, even := torch.ones_like(false)
        )
        wrongness, ranks = (x[:, 0] for x in _opinion(true, false, even, calibration))
        rule = replace(self.of_all()[0], calibration=calibration[:, 0].numpy())
        return Unmoved(Opinion(wrongness * judged, ranks.where(judged, 1)), rule, None)


class _Learnt(NamedTuple):
    means: Tensor  # (K, d) of the claim
    apart: Tensor  # (K, d): directions that count again, once the members are gone
    sources: Tensor  # (K, rivals): the shares of the members that show each
    margins: Tensor  # (m, K)
    strangers: Tensor  # their margins
    weights: Tensor  # of each stranger, by how many members show its class


@dataclass(frozen=True)
class _Relearning:
    judge: Discriminant
    claim: int
    z: Tensor  # the claim's m samples, and then strangers
    in_control: Tensor  # (m,)
    rival_means: Tensor
    rival_counts: Tensor
    rivals: Tensor  # the logits of every row of z for those
    parts: Tensor  # (strangers, rivals): each one's part of those

    @property
    def usual(self) -> float | None:
        return self.judge.usual

    def _learnt(self, members: Tensor, teachers: Tensor) -> _Learnt:
        z, own, counts = self.z, self.z[: len(members)], teachers.sum(0).clamp(min=1)
        means = teachers.T @ own / counts[:, None]
        # The members made all images seem to vary along their mean, so the metric all but ignores
        # it. Taking that variance out is a change of rank one (Sherman-Morrison).
        gone = members * self.in_control[:, None]
        apart = gone.T @ own / (gone.sum(0).clamp(min=1) * len(self.judge.z)).sqrt()[:, None]
        apart = apart / (1 - apart.square().sum(1, keepdim=True)).clamp(min=0.05).sqrt()
        places = product(z, apart.T)
        centre, others = (means * apart).sum(1), apart @ self.rival_means.T
        logits = self.judge.logits(z, means, F.pad(teachers, (0, 0, 0, len(z) - len(own))), counts)
        rivals = self.rivals[:, None] + others * (places[..., None] - others / 2)
        # Images that all show one class are told from the claim far better than strangers at large.
        sources = even = torch.full(others.shape, 1 / others.shape[1])
        for _ in range(3):
            shown = (rivals[: len(own)] + sources.log()).softmax(2)
            sources = ((members[..., None] * shown).sum(0) + EVEN * even) / (members.sum(0) + EVEN)[
                :, None
            ]
        margins = logits + centre * (places - centre / 2) - (rivals + sources.log()).logsumexp(2)
        weights = self.parts @ sources.T
        return _Learnt(means, apart, sources, margins[: len(own)], margins[len(own) :], weights)

    def opinion(self, members: Tensor, teachers: Tensor | None = None) -> Opinion:
        allowed = torch.ones(len(members), 1) if teachers is None else teachers[:, None]
        members, teaching = members * allowed, (1 - members) * allowed
        *_, own, strangers, weights = self._learnt(members, teaching)
        calibration = _calibration(own, teaching, strangers, weights)
        wrongness, ranks = _opinion(own, strangers, weights, calibration)
        is_taught = teaching.sum(0) >= FEWEST
        return Opinion(wrongness * is_taught, ranks.where(is_taught, 1))

    def rule(self, members: Tensor) -> Margins:
        teaching = 1 - members[:, None]
        mean, apart, sources, own, *strangers = self._learnt(members[:, None], teaching)
        means = torch.cat([mean, self.rival_means])
        centres, counts = means @ apart[0], torch.cat([teaching.sum(0) + 1e-3, self.rival_counts])
        return self.judge.stored(
            np.array([self.claim]),
            means + centres[:, None] * apart,
            self.judge.bias(means, counts) - centres.square() / 2 + F.pad(sources[0].log(), (1, 0)),
            _calibration(own, teaching, *strangers)[:, 0] * (teaching.sum() >= FEWEST),
        )


def _margins(logits: Tensor, is_own: Tensor) -> Tensor:
    own, others = (logits.masked_fill(x, -1e9).logsumexp(1) for x in (~is_own, is_own))
    return own - others


def _calibration(own: Tensor, teaching: Tensor, strangers: Tensor, weights: Tensor) -> Tensor:
    """(2, K): slope and offset of the log odds, by logistic regression with both sides even.

    A teacher that looks just like a stranger is probably one, and counts for little.
    """
    x, is_own = torch.cat([own, strangers]), F.pad(torch.ones(len(own), 1), (0, 0, 0, len(weights)))
    weights = torch.cat([w / w.sum(0).clamp(min=1e-6) for w in (teaching, weights)]) / 2
    centre = (weights * x).sum(0)
    scale = (weights * (x - centre).square()).sum(0).sqrt().clamp(min=1e-6)
    x, slope, offset = (x - centre) / scale, torch.zeros_like(centre), torch.zeros_like(centre)
    for _ in range(NEWTON_STEPS):
        odds = slope * x + offset
        believed = weights * (1 - is_own * (math.log(HEDGE) - odds).sigmoid())
        error, curve = (
            believed * (is_own - odds.sigmoid()),
            believed * odds.sigmoid() * (-odds).sigmoid(),
        )
        a, b, c = (curve * x * x).sum(0) + 1e-4, (curve * x).sum(0), curve.sum(0) + 1e-4
        by_slope, by_offset = (own.sum(0) / (a * c - b * b) for own in (error * x, error))
        slope, offset = slope + c * by_slope - b * by_offset, offset + a * by_offset - b * by_slope
    return torch.stack([slope / scale, offset - slope * centre / scale]) * (slope > 0)


def _opinion(own: Tensor, strangers: Tensor, weights: Tensor, calibration: Tensor) -> Opinion:
    ordered, order = strangers.T.contiguous().sort()
    below = F.pad(weights.T.gather(1, order).cumsum(1), (1, 0))
    ranks = below.gather(1, torch.searchsorted(ordered, own.T.contiguous(), right=True))
    return Opinion(hedged(calibration[0] * own + calibration[1]), (ranks / below[:, -1:]).T)
