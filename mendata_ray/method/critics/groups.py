"""The default critic: search → evidence → findings, and for each sample a diagnosis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.label_check import LabelCheck, content_sample
from mendata_ray.method.claims.meaning import meaning_of_labels
from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.critics.base import (
    FLAGGED,
    Arrays,
    Critic,
    CriticInputs,
    Diagnosis,
    Standing,
)
from mendata_ray.method.evidence import reach, weigh
from mendata_ray.method.evidence.base import Context
from mendata_ray.method.evidence.counting import count_candidates
from mendata_ray.method.evidence.findings import is_only_peculiar, judge
from mendata_ray.method.evidence.shift import SHIFTED, measure_shift
from mendata_ray.method.evidence.spread import TRUE_LABELS
from mendata_ray.method.evidence.taint import mark_tainted
from mendata_ray.method.records import MARGINAL, MISFITS, NO_LABEL, Round, Stop
from mendata_ray.method.remedies.new_labels import acceptance
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.selection import quota
from mendata_ray.method.samples.table import Samples, uniform
from mendata_ray.method.search.groups import MARGIN
from mendata_ray.method.search.growth import FLAGGED_ODDS, Mixture, Seed, grow
from mendata_ray.method.search.linear_groups import LinearGroups
from mendata_ray.method.search.survey import search_classes

SUSPECTS = "suspects."  # the prefix of their arrays


@dataclass(frozen=True)
class GroupCritic(Critic):
    groups: LinearGroups
    found: int = 0  # findings so far, in this round and before. They are numbered from 1
    # With a content view, this round's findings are grown into mixtures.
    recogniser: Recogniser | None = None
    mixtures: list[Mixture] = field(default_factory=list)
    accepted: list[ndarray] = field(default_factory=list)  # each mixture's `acceptance`
    tainted: tuple[int, ...] = ()  # this round's findings that the reference is full of too
    spared: tuple[int, ...] = ()  # and those that may be an honest subtype, and so must stay
    suspects: "GroupCritic | None" = None  # flags the suspicious groups, numbered on from `found`
    weighs_evidence = True

    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, inputs: CriticInputs, round: int
    ) -> tuple["GroupCritic", Round]:
        """Groups acted on in earlier rounds stay. New ones are sought among untouched samples."""
        config, counts = inputs.config, population.counts(fresh=True)
        sizes, before = counts.sum(0), previous.found if previous else 0
        shift = measure_shift(population, counts, config.seed or 0) if inputs.trusted else 0.0
        comparable = inputs.trusted and shift <= SHIFTED

        # Propose, blind to which samples are the reference.
        labels = LabelCheck.take(population, sizes, inputs)
        proposals, copies = search_classes(population, sizes, labels, inputs, comparable)

        # Test.
        meaning = meaning_of_labels(population, sizes, inputs)
        candidates, usual_misfits = count_candidates(population, proposals, labels, counts)
        context = Context(
            counts,
            comparable,
            config.critic.significance,
            inputs.unlabelled,
            usual_misfits,
            meaning.telling,
            inputs.layout.white,
        )
        evidence = weigh(candidates, context)
        findings = judge(candidates, evidence, inputs.trusted)
        in_reach = reach(context)
        record = Round(groups=findings, shift=shift, reach=in_reach, copies=copies)
        if round == 0 and meaning.is_none:
            record.meaningless_labels = True
            record.reach = {k: n for k, n in in_reach.items() if k == "faint_mark"}

        # Grow.
        def flagging(chosen: list[bool]) -> GroupCritic:
            numbers = (before + np.cumsum(chosen, dtype=np.int64)) * np.array(chosen, bool)
            groups = replace(LinearGroups.of(proposals), finding=numbers[: len(proposals)])
            critic = GroupCritic(groups, int(numbers.max(initial=before)))
            if labels is None or not any(chosen):
                return critic
            focus = [finding.label for finding in compress(findings, chosen)]
            sample = content_sample(population, sizes, inputs, focus).originals
            seeds, only_peculiar = [], []
            for index in np.flatnonzero(numbers).tolist():
                group, failed, number = candidates[index], evidence[index].failed, numbers[index]
                inside = (
                    labels.recogniser.misfits(sample)
                    if group.look == MISFITS
                    else groups.holds(sample, slice(index, index + 1))[:, 0]
                )
                inside &= (sample.labels == group.label) | (group.label == MARGINAL)
                lying = "contradicted" in failed or group.look == MISFITS
                lying |= group.is_mixed and group.is_most_of_class  # an invented class
                seeds.append(Seed(int(number), group.label, inside, lying))
                if is_only_peculiar(group.label, candidates, evidence, context):
                    only_peculiar.append(int(number))
            return critic._grown(sample, seeds, only_peculiar, labels.recogniser, inputs)

        critic = flagging([finding.acted for finding in findings])
        if inputs.trusted and config.format > 1 and (acted := [f for f in findings if f.acted]):
            tainted = mark_tainted(acted, before, critic, population, counts)
            critic = replace(critic, tainted=tainted)
        if any(shown := [finding.shown for finding in findings]):
            critic = replace(critic, suspects=flagging(shown))
        if previous is not None:
            critic = replace(critic, groups=critic.groups.after(previous.groups))
        return critic, record

    def _grown(
        self,
        sample: Samples,
        seeds: list[Seed],
        only_peculiar: list[int],
        recogniser: Recogniser,
        inputs: CriticInputs,
    ) -> Self:
        labelled, classes = sample.labels != inputs.unlabelled, len(recogniser.bars)
        mixtures, recogniser = grow(sample, seeds, recogniser, inputs.layout, labelled)
        # A mixture reaches further than its group, and more exactly, so the group need not.
        groups, grown = self.groups, np.isin(self.groups.finding, [m.finding for m in mixtures])
        groups = replace(
            groups, threshold=np.where(grown, groups.boundary.clip(MARGIN + 1), groups.threshold)
        )
        spared = (
            m.finding for m in mixtures if m.finding in only_peculiar and m.truthful >= TRUE_LABELS
        )
        critic = replace(
            self, groups=groups, recogniser=recogniser, mixtures=mixtures, spared=tuple(spared)
        )
        scores, findings = critic._attribute(sample)
        assert inputs.layout.sketch is not None
        innocent = labelled & (scores < FLAGGED)
        if (witness := Recogniser.fit(sample, inputs.layout.sketch, classes, innocent)) is None:
            return replace(critic, accepted=[np.zeros(classes) for _ in mixtures])
        honest = sample[innocent]
        accepted = []
        for mixture in mixtures:
            members = sample[(scores >= FLAGGED) & (findings == mixture.finding)]
            proposed = critic._read_labels(mixture, members)[1]
            accepted.append(acceptance(members, proposed, honest, witness, inputs.layout))
        return replace(critic, accepted=accepted)

    @staticmethod
    def decide(
        rounds: Sequence[Round], standing: Standing, inputs: CriticInputs
    ) -> tuple[int, Stop | None]:
        config, flagged = inputs.config, standing.flagged
        rounds[-1].flagged = flagged
        regardless = quota(config.strength, standing.untrusted) if len(rounds) == 1 else 0
        ceiling = quota(config.selection.rho, standing.untrusted)
        allowed = max(0, ceiling - standing.treated, regardless)
        if flagged > allowed:
            return allowed, "ceiling"
        return max(flagged, regardless), None if flagged else "nothing left"

    def _as_seen(self, mixture: Mixture, samples: Samples) -> tuple[Samples, ndarray]:
        """The samples, and for each the probability that it shows each class."""
        assert self.recogniser is not None
        return samples, self.recogniser.probabilities(samples)

    def _attribute(self, samples: Samples) -> tuple[ndarray, ndarray]:
        """Each sample's score, and the finding that gave it."""
        scores, findings = self.groups.score(samples)
        for mixture in self.mixtures:
            at = np.flatnonzero(samples.fall_under(mixture.label))
            odds = mixture.log_odds(*self._as_seen(mixture, samples[at]))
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
            allowed = uniform(samples.seeds[at], "relabel") < accepted[new]
            diagnosis.new_label[at] = np.where(allowed, new, NO_LABEL)
        diagnosis.must_stay[:] = np.isin(diagnosis.finding, self.spared)
        diagnosis.label_is_true[diagnosis.must_stay] = True
        return diagnosis

    def unmasks(self, samples: Samples) -> ndarray:
        if not self.tainted:
            return super().unmasks(samples)
        return np.isin(self.diagnose(samples).finding, self.tainted)

    def suspecting(self, numbers: Sequence[int]) -> "GroupCritic | None":
        if self.suspects is None or not numbers:
            return None
        groups, kept = self.suspects.groups, [m.finding in numbers for m in self.suspects.mixtures]
        return replace(
            self.suspects,
            groups=replace(groups, finding=groups.finding * np.isin(groups.finding, numbers)),
            found=max(numbers),
            mixtures=list(compress(self.suspects.mixtures, kept)),
            accepted=list(compress(self.suspects.accepted, kept)),
        )

    @property
    def spans_classes(self) -> bool:
        newest = self.groups.label[self.groups.finding == max(self.found, 1)]
        return MARGINAL in newest

    def has_wrong_labels(self, labels: ndarray) -> ndarray:
        wrong = np.zeros(len(labels), bool)
        for mixture, accepted in zip(self.mixtures, self.accepted, strict=True):
            wrong |= mixture.covers(labels) & (accepted.max() > 0.5)
        return wrong

    def still_marked(self, samples: Samples, findings: ndarray, traces: bool) -> ndarray:
        marked = np.zeros(len(samples), bool)
        for mixture in self.mixtures:
            marked |= (findings == mixture.finding) & mixture.bears_mark(samples, traces)
        return marked

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.groups.differentiable(features, labels)

    def to_arrays(self) -> Arrays:
        arrays = vars(self.groups) | {"found": np.array(self.found)}
        arrays |= {"tainted": np.array(self.tainted, int), "spared": np.array(self.spared, int)}
        if self.suspects is not None:
            arrays |= {SUSPECTS + k: value for k, value in self.suspects.to_arrays().items()}
        if self.recogniser is not None:
            arrays |= {f"recogniser.{k}": value for k, value in vars(self.recogniser).items()}
        if self.recogniser is not None or self.mixtures:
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
        nested = {k.removeprefix(SUSPECTS): v for k, v in arrays.items() if k.startswith(SUSPECTS)}
        critic = cls(
            LinearGroups(*columns(LinearGroups)),
            int(arrays["found"]),
            tainted=tuple(map(int, arrays.get("tainted", ()))),
            spared=tuple(map(int, arrays.get("spared", ()))),
            suspects=cls.from_arrays(nested) if nested else None,
        )
        if "accepted" not in arrays:
            return critic
        if "recogniser.bars" in arrays:
            critic = replace(critic, recogniser=Recogniser(*columns(Recogniser, "recogniser.")))
        return replace(
            critic,
            mixtures=[Mixture(*one) for one in zip(*columns(Mixture, "mixtures."), strict=True)],
            accepted=list(arrays["accepted"]),
        )
