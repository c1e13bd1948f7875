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
from mendata_ray.method.evidence import ACTED_ON, weigh
from mendata_ray.method.evidence.base import Candidate, Context
from mendata_ray.method.evidence.shift import SHIFTED, measure_shift
from mendata_ray.method.growth import FLAGGED_ODDS, Mixture, Seed, grow
from mendata_ray.method.linear_groups import LinearGroups
from mendata_ray.method.new_labels import acceptance
from mendata_ray.method.population import Population
from mendata_ray.method.recognition import DOUBT, Recogniser, fit_robustly
from mendata_ray.method.records import DOUBTFUL, MARGINAL, MISFITS, NO_LABEL, Finding, Round, Stop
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
        sizes, recogniser = counts.sum(0), None
        found = list(search_classes(population, sizes, layout, config.critic.sample, config.seed))
        if layout.content:
            sample = _content_sample(population, sizes, brief, focus=[])
            recogniser = fit_robustly(
                sample, layout.content, len(sizes), sample.labels != brief.unlabelled
            )
        candidates = count_candidates(population, found, recogniser, counts)

        shift = measure_shift(population, counts, config.seed) if brief.trusted else 0.0
        findings = _judge(
            candidates, Context(counts, brief.trusted, brief.trusted and shift <= SHIFTED), brief
        )
        chosen, before = (
            _to_act_on(findings, grown=recogniser is not None),
            previous.found if previous else 0,
        )
        critic = cls(LinearGroups.of(found), before + len(chosen))
        numbers = {}
        for number, index in enumerate(chosen, before + 1):
            findings[index].acted, numbers[findings[index].label] = True, number
            if index < len(found):
                critic.groups.finding[index] = number
        if recogniser and chosen:
            sample = _content_sample(population, sizes, brief, focus=list(numbers))
            seeds = _seeds(sample, findings, numbers, critic.groups, recogniser)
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


def _judge(candidates: list[Candidate], context: Context, brief: Brief) -> list[Finding]:
    findings, evidence = [], weigh(candidates, context, brief.config.critic.significance)
    for group, (verdict, p_value) in zip(candidates, evidence, strict=True):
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
                look=group.look,
            )
        )
    return findings


def _to_act_on(findings: list[Finding], grown: bool) -> list[int]:
    """One group for each class, or failing those one across classes.

    The others are often the same poison. If they are not, they return next round. A group that
    will be `grown` is best large, and one that is taken as it is, sharp.
    """

    def merit(index: int) -> tuple[bool, float]:
        finding = findings[index]
        return finding.look != DOUBTFUL, finding.untrusted if grown else finding.separation

    order = sorted(range(len(findings)), key=merit)
    best = {findings[i].label: i for i in order if findings[i].verdict in ACTED_ON}
    return sorted(i for label, i in best.items() if label != MARGINAL or len(best) == 1)


def _seeds(
    sample: Samples,
    findings: list[Finding],
    numbers: dict[int, int],
    groups: LinearGroups,
    recogniser: Recogniser,
) -> list[Seed]:
    """The members of each group that is acted on."""
    own, seeds = recogniser.own(sample), []
    for index, finding in enumerate(findings):
        if not finding.acted:
            continue
        if finding.look == MISFITS:
            inside = own < recogniser.bars[sample.labels]
        elif finding.look == DOUBTFUL:
            inside = own < DOUBT
        else:
            inside = (
                sample.features @ groups.direction[index] - groups.offset[index]
                > groups.boundary[index]
            )
        inside &= (sample.labels == finding.label) | (finding.label == MARGINAL)
        seeds.append(Seed(numbers[finding.label], finding.label, inside))
    return seeds
