"""The default critic: search → evidence → findings, and for each sample a diagnosis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.candidates import search_classes
from mendata_ray.method.counting import count_candidates
from mendata_ray.method.critics.base import FLAGGED, Arrays, Brief, Critic, Diagnosis, Standing
from mendata_ray.method.evidence.base import Context
from mendata_ray.method.evidence.shift import SHIFTED, measure_shift
from mendata_ray.method.findings import judge, numbered, seeds_of
from mendata_ray.method.growth import FLAGGED_ODDS, Mixture, Seed, grow
from mendata_ray.method.hunches import Hunches
from mendata_ray.method.linear_groups import LinearGroups
from mendata_ray.method.new_labels import acceptance
from mendata_ray.method.population import Population
from mendata_ray.method.recognition import Recogniser, fit_robustly
from mendata_ray.method.records import MARGINAL, NO_LABEL, Round, Stop
from mendata_ray.method.selection import quota
from mendata_ray.method.table import Samples, uniform

PER_CLASS = 64  # samples that the recogniser should have of each class, memory allowing


@dataclass(frozen=True)
class GroupCritic(Critic):
    groups: LinearGroups
    found: int = 0  # findings so far, in this round and before. They are numbered from 1
    # With a content view, this round's findings are grown into mixtures.
    recogniser: Recogniser | None = None
    mixtures: list[Mixture] = field(default_factory=list)
    accepted: list[ndarray] = field(default_factory=list)  # each mixture's `acceptance`
    weighs_evidence = True

    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, brief: Brief, round: int
    ) -> tuple[Self, Round]:
        """Groups acted on in earlier rounds stay. New ones are sought among untouched samples."""
        config, layout, counts = brief.config, brief.layout, population.counts(fresh=True)
        sizes, recogniser, hunches = counts.sum(0), None, None

        # Search, blind to the reference.
        found = list(search_classes(population, sizes, layout, config.critic.sample, config.seed))
        if layout.content:
            sample = _content_sample(population, sizes, brief, focus=[])
            labelled = sample.labels != brief.unlabelled
            recogniser = fit_robustly(sample, layout.content, len(sizes), labelled)
        candidates = count_candidates(population, found, recogniser, counts)
        if recogniser and brief.trusted:  # only a reference can test them
            hunches = Hunches.follow(candidates, sample, recogniser, layout, labelled)
            candidates += hunches.candidates(population, counts)

        # Evidence.
        shift = measure_shift(population, counts, config.seed) if brief.trusted else 0.0
        context = Context(counts, brief.trusted, comparable=brief.trusted and shift <= SHIFTED)
        findings = judge(candidates, context, config.critic.significance, bool(recogniser))

        # Findings.
        before = previous.found if previous else 0
        numbers = numbered(findings, before)
        groups = replace(LinearGroups.of(found), finding=numbers[: len(found)])
        critic = cls(groups, int(numbers.max(initial=before)))
        if recogniser and numbers.any():
            focus = [finding.label for finding in findings if finding.acted]
            sample = _content_sample(population, sizes, brief, focus)
            seeds = seeds_of(findings, numbers, sample, groups, recogniser, hunches)
            critic = critic._grown(sample, seeds, recogniser, brief)
        if previous is not None:
            critic = replace(critic, groups=critic.groups.after(previous.groups))
        return critic, Round(groups=findings, shift=shift)

    def _grown(
        self, sample: Samples, seeds: list[Seed], recogniser: Recogniser, brief: Brief
    ) -> Self:
        labelled, classes = sample.labels != brief.unlabelled, len(recogniser.bars)
        mixtures, recogniser = grow(sample, seeds, recogniser, brief.layout, labelled)
        # A mixture reaches further than its group, and more exactly, so the group need not.
        groups, grown = self.groups, np.isin(self.groups.finding, [m.finding for m in mixtures])
        groups = replace(groups, threshold=np.where(grown, groups.boundary, groups.threshold))
        critic = replace(self, groups=groups, recogniser=recogniser, mixtures=mixtures)
        scores, findings = critic._attribute(sample)
        assert brief.layout.sketch is not None
        witness = Recogniser.fit(
            sample, brief.layout.sketch, classes, labelled & (scores < FLAGGED)
        )
        accepted = []
        for mixture in mixtures:
            members = sample[(scores >= FLAGGED) & (findings == mixture.finding)]
            proposed = critic._read_labels(mixture, members)[1]
            accepted.append(acceptance(members, proposed, witness, classes))
        return replace(critic, accepted=accepted)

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

    def _attribute(self, samples: Samples) -> tuple[ndarray, ndarray]:
        """Each sample's score, and the finding that gave it."""
        scores, findings = self.groups.score(samples)
        for mixture in self.mixtures:
            assert self.recogniser is not None
            at = np.flatnonzero(mixture.covers(samples.labels))
            odds = mixture.log_odds(samples[at], self.recogniser.probabilities(samples[at]))
            own = FLAGGED + (odds - FLAGGED_ODDS) / 8
            findings[at[own > scores[at]]] = mixture.finding
            scores[at] = np.maximum(scores[at], own)
        return scores, findings

    def score(self, samples: Samples) -> ndarray:
        return self._attribute(samples)[0]

    def _read_labels(self, mixture: Mixture, members: Samples) -> tuple[ndarray, ndarray]:
        assert self.recogniser is not None
        true, new = mixture.read_labels(self.recogniser.probabilities(members), members.labels)
        known = self.recogniser.known[members.labels]
        return true & known, np.where(known, new, NO_LABEL)

    def diagnose(self, samples: Samples) -> Diagnosis:
        diagnosis = Diagnosis.blank(len(samples))
        scores, findings = self._attribute(samples)
        diagnosis.finding[:] = findings * (scores.astype(np.float32) >= FLAGGED)
        for mixture, accepted in zip(self.mixtures, self.accepted, strict=True):
            at = np.flatnonzero(diagnosis.finding == mixture.finding)
            diagnosis.label_is_true[at], new = self._read_labels(mixture, samples[at])
            allowed = uniform(samples.rows[at], "relabel") < accepted[new]
            diagnosis.new_label[at] = np.where(allowed, new, NO_LABEL)
        return diagnosis

    @property
    def spans_classes(self) -> bool:
        newest = self.groups.label[self.groups.finding == max(self.found, 1)]
        return MARGINAL in newest

    def has_wrong_labels(self, labels: ndarray) -> ndarray:
        wrong = np.zeros(len(labels), bool)
        for mixture, accepted in zip(self.mixtures, self.accepted, strict=True):
            wrong |= mixture.covers(labels) & (accepted.max() > 0.5)
        return wrong

    def still_marked(self, samples: Samples, findings: ndarray) -> ndarray:
        marked = np.zeros(len(samples), bool)
        for mixture in self.mixtures:
            marked |= (findings == mixture.finding) & mixture.bears_mark(samples)
        return marked

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.groups.differentiable(features, labels)

    def to_arrays(self) -> Arrays:
        arrays = vars(self.groups) | {"found": np.array(self.found)}
        if self.recogniser is not None:
            arrays |= {f"recogniser.{k}": value for k, value in vars(self.recogniser).items()}
            arrays |= {
                f"mixtures.{f.name}": np.array([getattr(m, f.name) for m in self.mixtures])
                for f in fields(Mixture)
            }
            arrays["accepted"] = np.array(self.accepted)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        def columns(kind: Any, prefix: str = "") -> list[ndarray]:
            return [arrays[prefix + column.name] for column in fields(kind)]

        if "acted" in arrays:  # format 1 did not number its findings
            acted = arrays["acted"]
            arrays = arrays | {"finding": acted.cumsum() * acted, "found": acted.sum()}
        critic = cls(LinearGroups(*columns(LinearGroups)), int(arrays["found"]))
        if "accepted" not in arrays:
            return critic
        return replace(
            critic,
            recogniser=Recogniser(*columns(Recogniser, "recogniser.")),
            mixtures=[Mixture(*one) for one in zip(*columns(Mixture, "mixtures."), strict=True)],
            accepted=list(arrays["accepted"]),
        )


def _content_sample(
    population: Population, sizes: ndarray, brief: Brief, focus: list[int]
) -> Samples:
    """As many samples of each class as of any other, and more of the classes in `focus`."""
    limit = brief.config.critic.sample
    budget = np.clip(PER_CLASS * len(sizes), limit, 4 * limit)
    rates = np.maximum(budget / len(sizes) / sizes.clip(1), limit / max(sizes.sum(), 1))
    if classes := [label for label in focus if label != MARGINAL]:
        rates[classes] = np.maximum(rates[classes], limit / len(classes) / sizes[classes])
    return population.sample(np.stack([rates, rates]), f"content {brief.config.seed}", fresh=True)
