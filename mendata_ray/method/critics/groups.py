"""The default critic: search → evidence → findings, and for each sample a diagnosis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.label_check import Reading, content_sample
from mendata_ray.method.claims.meaning import are_meaningless
from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.critics.base import (
    FLAGGED,
    Arrays,
    Critic,
    CriticInputs,
    Diagnosis,
    Standing,
)
from mendata_ray.method.evidence import reach
from mendata_ray.method.evidence.base import Context
from mendata_ray.method.evidence.counting import count_candidates
from mendata_ray.method.evidence.findings import judge, numbered, seeds_of
from mendata_ray.method.evidence.reference import ReferenceTest
from mendata_ray.method.evidence.shift import SHIFTED, measure_shift
from mendata_ray.method.evidence.taint import mark_tainted
from mendata_ray.method.hunches import Hunches
from mendata_ray.method.records import MARGINAL, NO_LABEL, Round, Stop
from mendata_ray.method.remedies.new_labels import acceptance
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.selection import quota
from mendata_ray.method.samples.table import Samples, uniform
from mendata_ray.method.search.growth import FLAGGED_ODDS, Mixture, Seed, grow
from mendata_ray.method.search.linear_groups import LinearGroups
from mendata_ray.method.search.proposals import search_classes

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
    suspects: "GroupCritic | None" = None  # flags the suspicious groups, numbered on from `found`
    weighs_evidence = True

    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, brief: CriticInputs, round: int
    ) -> tuple["GroupCritic", Round]:
        """Groups acted on in earlier rounds stay. New ones are sought among untouched samples."""
        config, counts = brief.config, population.counts(fresh=True)
        sizes = counts.sum(0)

        # Search, blind to the reference.
        reading = Reading.take(population, sizes, brief)
        recogniser = reading.recogniser if reading else None
        found = list(
            search_classes(
                population, sizes, brief.layout, recogniser, config.critic.sample, config.seed
            )
        )
        candidates = count_candidates(population, found, reading, counts)
        searched, hunches = LinearGroups.of(found), None
        if reading:
            hunches = Hunches.follow(population, sizes, candidates, searched, reading, brief)
        if hunches:
            candidates += hunches.candidates(population, counts)

        # Evidence.
        shift = measure_shift(population, counts, config.seed) if brief.trusted else 0.0
        context = Context(
            counts,
            comparable=brief.trusted and shift <= SHIFTED,
            significance=config.critic.significance,
            unlabelled=brief.unlabelled,
            legibility=reading.legibility if reading else None,
            copies=found[0].portrait.copies if found else 0.0,
        )
        findings = judge(candidates, context, brief.trusted)
        record = Round(
            groups=findings, shift=shift, reach=reach(candidates, context), copies=context.copies
        )
        if round == 0 and are_meaningless(
            population, sizes, brief.layout, brief.unlabelled, config.seed
        ):
            record.meaningless_labels = True
            record.reach = {
                k: n for k, n in (record.reach or {}).items() if k == ReferenceTest.finds
            }

        # Findings.
        before = previous.found if previous else 0

        def flagging(chosen: list[bool]) -> GroupCritic:
            numbers = numbered(chosen, before)
            groups = replace(searched, finding=numbers[: len(found)])
            critic = GroupCritic(groups, int(numbers.max(initial=before)))
            if recogniser is None or not any(chosen):
                return critic
            focus = [finding.label for finding in compress(findings, chosen)]
            sample = content_sample(population, sizes, brief, focus).originals
            seeds = seeds_of(candidates, numbers, sample, groups, recogniser, hunches)
            return critic._grown(sample, seeds, recogniser, brief)

        critic = flagging([finding.acted for finding in findings])
        if brief.trusted and config.format > 1 and (acted := [f for f in findings if f.acted]):
            critic = replace(
                critic, tainted=mark_tainted(acted, before, critic, population, counts)
            )
        if any(shown := [finding.shown for finding in findings]):
            critic = replace(critic, suspects=flagging(shown))
        if previous is not None:
            critic = replace(critic, groups=critic.groups.after(previous.groups))
        return critic, record

    def _grown(
        self, sample: Samples, seeds: list[Seed], recogniser: Recogniser, brief: CriticInputs
    ) -> Self:
        labelled, classes = sample.labels != brief.unlabelled, len(recogniser.bars)
        mixtures, recogniser = grow(sample, seeds, recogniser, brief.layout, labelled)
        # A mixture reaches further than its group, and more exactly, so the group need not.
        groups, grown = self.groups, np.isin(self.groups.finding, [m.finding for m in mixtures])
        groups = replace(groups, threshold=np.where(grown, groups.boundary, groups.threshold))
        critic = replace(self, groups=groups, recogniser=recogniser, mixtures=mixtures)
        scores, findings = critic._attribute(sample)
        assert brief.layout.sketch is not None
        innocent = labelled & (scores < FLAGGED)
        if (witness := Recogniser.fit(sample, brief.layout.sketch, classes, innocent)) is None:
            return replace(critic, accepted=[np.zeros(classes) for _ in mixtures])
        honest = sample[innocent]
        accepted = []
        for mixture in mixtures:
            members = sample[(scores >= FLAGGED) & (findings == mixture.finding)]
            proposed = critic._read_labels(mixture, members)[1]
            accepted.append(acceptance(members, proposed, honest, witness, brief.layout))
        return replace(critic, accepted=accepted)

    @staticmethod
    def decide(
        rounds: Sequence[Round], standing: Standing, brief: CriticInputs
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
            allowed = uniform(samples.seeds[at], "relabel") < accepted[new]
            diagnosis.new_label[at] = np.where(allowed, new, NO_LABEL)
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
        arrays["tainted"] = np.array(self.tainted, int)
        if self.suspects is not None:
            arrays |= {SUSPECTS + k: value for k, value in self.suspects.to_arrays().items()}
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
        nested = {k.removeprefix(SUSPECTS): v for k, v in arrays.items() if k.startswith(SUSPECTS)}
        critic = cls(
            LinearGroups(*columns(LinearGroups)),
            int(arrays["found"]),
            tainted=tuple(map(int, arrays.get("tainted", ()))),
            suspects=cls.from_arrays(nested) if nested else None,
        )
        if "accepted" not in arrays:
            return critic
        return replace(
            critic,
            recogniser=Recogniser(*columns(Recogniser, "recogniser.")),
            mixtures=[Mixture(*one) for one in zip(*columns(Mixture, "mixtures."), strict=True)],
            accepted=list(arrays["accepted"]),
        )
