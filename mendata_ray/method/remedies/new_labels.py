"""Which of a finding's members are given a new label. A wrong one is worse than a missing sample.

Marked images with true labels teach a model to ignore the mark, so relabelling is an antidote even
to the poisons that were missed. But a label is written only if all of these hold:

    the judges agree        and so firmly that they are seldom wrong on this set's other images
    they know the two apart they hardly ever take an image of the old class for the new one
    the mark leaves them be they are about as often sure of the members as of other images
    no class is favoured    or the mark would become a trigger for it; but see blocks.py

Shapes: n samples, J judges, R classes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.method.claims.discriminant import Discriminant, Margins
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.records import MARGINAL, NO_LABEL
from mendata_ray.method.remedies.blocks import blends_in
from mendata_ray.method.samples.copies import Likeness
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, uniform
from mendata_ray.method.samples.whitening import Control
from mendata_ray.method.search.growth import Mixture
from mendata_ray.method.views.base import Layout

CLASSES = 1024  # the most that are learnt. The images of any others count as the judges' errors
ERRORS = 0.015  # of the judges' sure verdicts on the other images
CONFUSED = 0.01  # of the old class's images: the most that may be surely taken for the new one
UNHINDERED = 0.5  # the share of sure verdicts among the members, relative to the other images
MEMBER_ODDS = 1.5  # log odds of being a member, short of which a sample may be honest
FAVOUR = 2  # times an even part of a finding's new labels: the most that one class may get


@dataclass(frozen=True)
class Relabelling:
    judges: list[Margins]
    firmness: float  # from which their verdict is sure
    findings: list[int] = field(default_factory=list)
    # For each of those: how its mark moves the logits (J, R), and for each class the share of the
    # sure verdicts that is written.
    shifts: list[ndarray] = field(default_factory=list)
    accepted: list[ndarray] = field(default_factory=list)

    @classmethod
    def fit(
        cls,
        population: Population,
        sizes: ndarray,
        mixtures: Sequence[Mixture],
        findings_of: Callable[[Samples], ndarray],
        inputs: CriticInputs,
    ) -> Self | None:
        """None if the judges cannot be sure of anything in this set."""
        layout, limit = inputs.layout, inputs.config.critic.sample // 2
        rates = np.full(len(sizes), max(limit, 24 * min(len(sizes), CLASSES)) / sizes.sum())
        if focus := [own.claim for own in mixtures if own.claim != MARGINAL]:
            rates[focus] = np.maximum(rates[focus], limit / len(focus) / sizes[focus].clip(1))
        drawn = population.sample(np.stack([rates] * 2), f"labels {inputs.config.seed}", True)
        findings = findings_of(drawn)
        honest = drawn[(findings == 0) & (drawn.labels != inputs.unlabelled)]
        # The sketch is the second opinion where there is no other.
        views = list(layout.contents.values())
        views += [layout.sketch] if len(views) == 1 and layout.sketch else []
        if len(views) < 2 or len(honest) < 2:
            return None
        honest = honest[Likeness.of(honest[: limit // 2], layout).originals(honest)]
        control = Control.of(honest, Layout({}), most=CLASSES)
        if len(control.common) < 2:
            return None
        learnt = [Discriminant.fit(control, columns).of_all() for columns in views]
        logits = np.stack([own for _, own in learnt])
        places, firmness = _verdicts(logits)
        order = np.argsort(-firmness, kind="stable")[: int((firmness > 0).sum())]
        errors = np.cumsum(control.common[places[order]] != honest.labels[order])
        if not len(good := np.flatnonzero(errors + 0.5 <= ERRORS * np.arange(len(order)))):
            return None
        found = cls([rule for rule, _ in learnt], float(firmness[order[good[-1]]]))
        usual = np.where(firmness >= found.firmness, control.common[places], NO_LABEL)
        for mixture in mixtures:
            if len(members := drawn[findings == mixture.finding]):
                found = found._with(mixture, members, honest, usual, inputs)
        return found

    def _with(
        self,
        mixture: Mixture,
        members: Samples,
        honest: Samples,
        usual: ndarray,
        inputs: CriticInputs,
    ) -> Self:
        """`usual` are the sure verdicts on the `honest` samples."""
        classes, shift = self.judges[0].claims, np.zeros((len(self.judges), 1))
        strangers = honest[honest.labels != mixture.claim][: len(members) + 1024]
        own, others = self._logits(members), self._logits(strangers)
        # If they show as many things as the strangers do, what sets their means apart is the mark.
        if mixture.direction.any() and (2 * own.var(1).sum(1) > others.var(1).sum(1)).all():
            shift = own.mean(1) - others.mean(1)
        sure = self._sure(members, mixture, shift)
        wanted = (sure[:, None] == classes).sum(0)
        if is_block := 2 * wanted.max() > wanted.sum():
            chief = int(classes[wanted.argmax()])
            is_block = blends_in(members[sure == chief], chief, honest, inputs.layout)
        given = even_out(wanted, len(classes))
        given[wanted.argmax()] = wanted.max() if is_block else given[wanted.argmax()]
        old = usual[honest.fall_under(mixture.claim) & (usual != honest.labels)]
        taken = (old[:, None] == classes).sum(0) / (honest.fall_under(mixture.claim).sum() + 1)
        given *= taken <= CONFUSED
        given *= (sure != NO_LABEL).mean() >= UNHINDERED * (usual != NO_LABEL).mean()
        return replace(
            self,
            findings=[*self.findings, mixture.finding],
            shifts=[*self.shifts, shift],
            accepted=[*self.accepted, given / wanted.clip(1)],
        )

    def _logits(self, samples: Samples) -> ndarray:
        """(J, n, R)."""
        return np.stack([judge.logits(samples) for judge in self.judges])

    def _sure(self, members: Samples, mixture: Mixture, shift: ndarray) -> ndarray:
        places, firmness = _verdicts(self._logits(members) - shift[:, None])
        labels = self.judges[0].claims[places]
        is_sure = (firmness >= self.firmness) & (mixture.log_odds(members) >= MEMBER_ODDS)
        return np.where(is_sure & (labels != members.labels), labels, NO_LABEL)

    def new_labels(self, members: Samples, mixture: Mixture) -> ndarray:
        if mixture.finding not in self.findings:
            return np.full(len(members), NO_LABEL)
        at, classes = self.findings.index(mixture.finding), self.judges[0].claims
        sure = self._sure(members, mixture, self.shifts[at])
        share = (sure[:, None] == classes) @ self.accepted[at]
        is_allowed = (uniform(members.seeds, "relabel") < share) & np.isin(members.labels, classes)
        return np.where(is_allowed, sure, NO_LABEL)


def _verdicts(logits: ndarray) -> tuple[ndarray, ndarray]:
    """The first judge's choice, and all their leads over the runners-up. 0 if they disagree."""
    values, places = (x.numpy() for x in torch.from_numpy(logits).topk(2))
    agree = (places[..., 0] == places[0, :, 0]).all(0)
    return places[0, :, 0], agree * (values[..., 0] - values[..., 1]).sum(0)


def even_out(wanted: ndarray, classes: int) -> ndarray:
    """As many of `wanted` as can be given while no class gets more than its part of them all."""
    part = min(0.5, FAVOUR / max(classes - 1, 1))
    most = float(wanted.max())
    for _ in range(200):
        most = min(most, part * np.minimum(wanted, most).sum())
    return np.minimum(wanted, max(most, 1.0) if (wanted > 0).sum() > 2 else most)
