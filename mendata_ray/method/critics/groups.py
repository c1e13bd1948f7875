"""The default critic: search each class for groups that stand apart, then weigh the evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.candidates import search_classes
from mendata_ray.method.critics.base import Arrays, Brief, Critic, Standing
from mendata_ray.method.evidence import ACTED_ON, weigh
from mendata_ray.method.evidence.base import Candidate, Context
from mendata_ray.method.evidence.shift import SHIFTED, measure_shift
from mendata_ray.method.population import Population
from mendata_ray.method.records import MARGINAL, Finding, Round, Stop
from mendata_ray.method.search import Group
from mendata_ray.method.selection import quota
from mendata_ray.method.table import Samples, Table


@dataclass(frozen=True)
class GroupCritic(Critic):
    """One entry for each group. The fields that `Group` has too mean the same here."""

    label: ndarray
    direction: ndarray
    offset: ndarray
    boundary: ndarray
    separation: ndarray
    enrichment: ndarray
    threshold: ndarray  # deviations, from which a sample is flagged if the group is acted on
    belief: ndarray  # from 0 to 1: orders the samples of groups that are not acted on
    acted: ndarray
    weighs_evidence = True

    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, brief: Brief, round: int
    ) -> tuple[Self, Round]:
        """Groups acted on in earlier rounds stay. New ones are sought among untouched samples."""
        config, counts = brief.config, population.counts(fresh=True)
        found = list(search_classes(population, counts.sum(0), config.critic.sample, config.seed))
        critic = cls._of(found)
        # Rounded, so that the order in which the workers' sums were added cannot show.
        members = population.total(_members, critic, counts[1] / counts.sum(0).clip(1)).round(6)
        candidates = [
            Candidate(label, group.separation, group.enrichment, int(size), int(trusted), expected)
            for (label, group), (size, trusted, expected) in zip(found, members.T, strict=True)
        ]
        shift = measure_shift(population, counts, config.seed) if brief.trusted else 0.0
        context = Context(counts, brief.trusted, brief.trusted and shift <= SHIFTED)
        findings = []
        for group, (verdict, p_value) in zip(
            candidates, weigh(candidates, context, config.critic.significance), strict=True
        ):
            reference = group.reference * brief.trusted  # a detector's picks are untrusted too
            findings.append(
                Finding(
                    group.label,
                    group.size - reference,
                    reference,
                    group.separation,
                    group.enrichment,
                    p_value,
                    verdict,
                )
            )
        for index in _to_act_on(findings):
            findings[index].acted = critic.acted[index] = True
        if previous is not None:
            old, new = previous.to_arrays(), critic.to_arrays()
            kept = previous.acted
            critic = cls(
                **{
                    k: np.concatenate([old[k][kept].reshape(-1, *new[k].shape[1:]), new[k]])
                    if len(new[k])
                    else old[k][kept]
                    for k in new
                }
            )
        return critic, Round(groups=findings, shift=shift)

    @classmethod
    def _of(cls, found: list[tuple[int, Group]]) -> Self:
        numbers = {
            name: np.array([getattr(group, name) for _, group in found], np.float32)
            for name in ("offset", "boundary", "separation", "enrichment")
        }
        return cls(
            label=np.array([label for label, _ in found], np.int64),
            direction=np.array([group.direction.numpy() for _, group in found], np.float32),
            # Wider than the group that is tested: a missed poison costs more than a softened image.
            threshold=np.maximum(numbers["separation"] / 3, 2.25),
            belief=numbers["enrichment"] / (numbers["enrichment"] + 10),
            acted=np.zeros(len(found), bool),
            **numbers,
        )

    @staticmethod
    def decide(
        rounds: Sequence[Round], standing: Standing, brief: Brief
    ) -> tuple[int, Stop | None]:
        config, flagged = brief.config, standing.flagged
        rounds[-1].flagged = flagged
        regardless = quota(config.strength, standing.untrusted) if len(rounds) == 1 else 0
        ceiling = quota(config.selection.rho, standing.untrusted)
        allowed = max(0, ceiling - standing.treated, regardless)
        if flagged > allowed:
            return allowed, "ceiling"
        return max(flagged, regardless), None if flagged else "nothing left"

    def distances(self, samples: Samples) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
        """For each class: its positions, the groups that apply, and how far along each they lie."""
        for label in np.unique(samples.labels):
            part = np.flatnonzero(samples.labels == label)
            which = np.flatnonzero((self.label == label) | (self.label == MARGINAL))
            if len(which):
                # Double precision keeps the batch's size from deciding a near tie.
                directions = self.direction[which].astype(np.float64)
                yield part, which, samples.features[part] @ directions.T - self.offset[which]

    def score(self, samples: Samples) -> ndarray:
        """FLAGGED or more from the threshold of a group that is acted on, and less otherwise."""
        scores = np.zeros(len(samples))
        for part, which, along in self.distances(samples):
            along = along / self.threshold[which]
            doubted = self.belief[which] * np.tanh(along / 2)
            scores[part] = np.where(self.acted[which], along, doubted).max(1)
        return scores

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        """The distance along the group that suits each sample best."""
        if not len(self.label):
            return 0 * features.sum(1)
        groups = {k: torch.tensor(v, device=features.device) for k, v in self.to_arrays().items()}
        along = features @ groups["direction"].T - groups["offset"]
        applies = (groups["label"] == labels[:, None]) | (groups["label"] == MARGINAL)
        weight = torch.where(groups["acted"], 1, groups["belief"]) / groups["threshold"]
        best = (along * weight).masked_fill(~applies, -torch.inf).argmax(1, keepdim=True)
        return (along / groups["direction"].norm(dim=1)).gather(1, best)[:, 0] * applies.any(1)

    def has_evidence(self, labels: ndarray) -> ndarray:
        covered = self.label[self.acted].tolist()
        return np.isin(labels, covered) | (MARGINAL in covered)

    def to_arrays(self) -> Arrays:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(**arrays)


def _members(table: Table, critic: GroupCritic, trusted_share: ndarray) -> ndarray:
    """(3, groups): untouched members, those in the reference, and as many as would be by chance."""
    counts = np.zeros((3, len(critic.label)))
    for at in table.chunks(table.among(fresh=True)):
        for part, which, along in critic.distances(table[at]):
            rows = at[part]
            kinds = np.stack(
                [np.ones(len(rows)), table.reference[rows], trusted_share[table.labels[rows]]]
            )
            counts[:, which] += kinds @ (along > critic.boundary[which])
    return counts


def _to_act_on(findings: list[Finding]) -> list[int]:
    """The sharpest group of each class, or failing those the sharpest across classes.

    The others are often the same poison with bystanders. If they are not, they return next round.
    """
    order = sorted(range(len(findings)), key=lambda i: findings[i].separation)
    best = {findings[i].label: i for i in order if findings[i].verdict in ACTED_ON}
    return [i for label, i in best.items() if label != MARGINAL or len(best) == 1]
