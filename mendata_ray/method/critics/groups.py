"""The default critic: search → measure → decide, and for each sample a diagnosis.

Classes, tags and the words of captions all take this one path. Only their judges differ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.alignment import Canonical, Direct
from mendata_ray.method.claims.discriminant import Margins
from mendata_ray.method.claims.vocabulary import SMALLEST_CLAIM, Vocabulary
from mendata_ray.method.critic import FLAGGED, Arrays, Critic, CriticInputs, Diagnosis
from mendata_ray.method.critics import storing
from mendata_ray.method.evidence.decision import fitted
from mendata_ray.method.evidence.reach import labels_mean_nothing, reach
from mendata_ray.method.evidence.shift import SHIFTED, measure_shift
from mendata_ray.method.evidence.survey import survey
from mendata_ray.method.evidence.verdicts import Standard, concluded
from mendata_ray.method.records import MARGINAL, Round
from mendata_ray.method.remedies.new_labels import Relabelling
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table
from mendata_ray.method.search.growth import FLAGGED_ODDS, LYING, Mixture
from mendata_ray.method.search.setting import Setting

ODDS_TO_A_POINT = 8  # log odds that add 1 to a score
MOST_OF_IT = 0.75  # the share of a mark from which, if that much is left, its remedy has failed


@dataclass(frozen=True)
class GroupCritic(Critic):
    """Findings are numbered from 1 across the rounds, and groups that are shown follow them."""

    mixtures: list[Mixture] = field(default_factory=list)  # those with no number only rank samples
    found: int = 0  # the highest number that is acted on
    earlier: int = 0  # the highest of the rounds before
    relabelling: Relabelling | None = None
    tainted: list[int] = field(default_factory=list)  # findings that the reference is full of too
    # Claims in which nothing came near evidence. Later rounds do not search them again.
    settled: ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    gives_verdict = True

    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, inputs: CriticInputs, round: int
    ) -> tuple["GroupCritic", Round]:
        """Groups acted on in earlier rounds stay. New ones are sought among untouched samples."""
        config, counts, before = inputs.config, population.counts(fresh=True), previous or cls()
        seed, limit, total = config.seed or 0, config.critic.sample, int(counts.sum())
        shift = measure_shift(population, counts, seed) if inputs.trusted else 0.0
        critic = cls(before._acted, before.found, before.found)
        drawn = population.sample(np.full(counts.shape, limit / max(total, 1)), f"all {seed}", True)
        if len(drawn) < SMALLEST_CLAIM:
            return critic, Round(groups=[], shift=shift, reach={})

        setting = Setting.of(drawn, counts.sum(1), inputs.trusted and shift <= SHIFTED, inputs)
        vocabulary = Vocabulary.of_classes(counts)
        if inputs.claims != "classes":
            vocabulary = Vocabulary.of_words(
                population, total, setting.control, setting.alignments, seed
            )
        # A claim that nearly all samples make is searched as the whole set is.
        has_strangers = vocabulary.sides.sum(0) <= total - SMALLEST_CLAIM
        wanted = has_strangers & ~np.isin(vocabulary.ids, before.settled)
        searched, share = vocabulary.searched(limit, wanted, seed)
        decision = fitted(has_judges=bool(setting.discriminants))
        standard = Standard(decision, config.critic.significance, len(vocabulary.ids))
        judged = survey(population, setting, standard, vocabulary, searched, limit)
        findings, mixtures = concluded(judged, before.found, total)

        record = Round(groups=findings, shift=shift, copies=setting.copies, searched=share)
        record.meaningless_labels = inputs.claims == "classes" and labels_mean_nothing(setting)
        record.reach = reach(setting, vocabulary, standard, record.meaningless_labels)
        acted = [finding for finding in findings if finding.acted]
        for finding in findings:
            finding.tainted &= finding.acted and inputs.trusted
            if not inputs.trusted:  # samples that a detector picked are treated like the rest
                finding.untrusted, finding.reference = finding.untrusted + finding.reference, 0
        open_still = [own.finding.label for own in judged if own.is_worth_another_round]
        critic = replace(
            critic,
            mixtures=critic.mixtures + mixtures,
            found=before.found + len(acted),
            tainted=[n for n, own in enumerate(acted, before.found + 1) if own.tainted],
            settled=np.union1d(before.settled, np.setdiff1d(vocabulary.ids[searched], open_still)),
        )
        lying = [own for own in mixtures if own.finding and own.truthful < LYING]
        if lying and inputs.claims == "classes":
            everyone = replace(critic, found=max(own.finding for own in mixtures))
            members = everyone._findings_of
            relabelling = Relabelling.fit(population, counts.sum(0), lying, members, inputs)
            critic = replace(critic, relabelling=relabelling)
        return critic, record

    def for_next_aspect(self, has_other_claims: bool, has_other_images: bool) -> "GroupCritic":
        if has_other_claims:
            return GroupCritic(found=self.found)
        return replace(self, settled=self.settled[:0]) if has_other_images else self

    @property
    def _acted(self) -> list[Mixture]:
        return [own for own in self.mixtures if 0 < own.finding <= self.found]

    @property
    def _newest(self) -> list[Mixture]:
        return [own for own in self._acted if own.finding > self.earlier]

    def _attribute(self, samples: Samples, mixtures: list[Mixture]) -> tuple[ndarray, ndarray]:
        """Each sample's score, and the finding that gave it. Only a finding gives FLAGGED."""
        scores, findings = np.full(len(samples), -1.0), np.zeros(len(samples), np.int64)
        for claim in dict.fromkeys(mixture.claim for mixture in mixtures):
            if not len(at := np.flatnonzero(samples.fall_under(claim))):
                continue
            making = samples[at]
            making.features = making.features.astype(np.float64)  # once for all its mixtures
            for mixture in (own for own in mixtures if own.claim == claim):
                own = FLAGGED + (mixture.log_odds(making) - FLAGGED_ODDS) / ODDS_TO_A_POINT
                if not 0 < mixture.finding <= self.found:
                    own = FLAGGED * np.tanh(own) / 2
                findings[at[own > scores[at]]] = mixture.finding
                scores[at] = np.maximum(scores[at], own)
        return scores, findings * (scores.astype(np.float32) >= FLAGGED)

    def score(self, samples: Samples) -> ndarray:
        return self._attribute(samples, self.mixtures)[0]

    def _findings_of(self, samples: Samples) -> ndarray:
        return self._attribute(samples, self._acted)[1]

    def diagnose(self, samples: Samples) -> Diagnosis:
        """Tags and captions are never rewritten, so if they are false their sample is left out."""
        diagnosis = replace(Diagnosis.blank(len(samples)), finding=self._findings_of(samples))
        for mixture in self._acted:
            if len(at := np.flatnonzero(diagnosis.finding == mixture.finding)):
                diagnosis.label_is_true[at] = mixture.is_true(samples[at])
                if self.relabelling is not None:
                    diagnosis.new_label[at] = self.relabelling.new_labels(samples[at], mixture)
        return diagnosis

    def is_poisoned_reference(self, samples: Samples) -> ndarray:
        return np.isin(self._findings_of(samples), self.tainted)

    def suspecting(self, numbers: Sequence[int]) -> "GroupCritic | None":
        chosen = [x for x in self.mixtures if x.finding in numbers and x.finding > self.found]
        return replace(self, mixtures=chosen, found=max(numbers), tainted=[]) if chosen else None

    def cohorts(self, table: Table) -> tuple[ndarray, int]:
        """The samples under each of the newest findings' claims. 0 is for all the rest."""
        cohorts = np.zeros(len(table), np.int32)
        for at in table.chunks() if self._newest else ():
            findings = self._findings_of(samples := table[at])
            for place, mixture in reversed(list(enumerate(self._newest, 1))):
                is_own = np.isin(findings, (0, mixture.finding))
                cohorts[at[is_own & samples.fall_under(mixture.claim)]] = place
        return cohorts, len(self._newest) + 1

    def has_wrong_labels(self, labels: ndarray) -> ndarray:
        return np.array([False, *(mixture.truthful < LYING for mixture in self._newest)])[labels]

    def still_marked(self, samples: Samples, findings: ndarray, traces: bool) -> ndarray:
        marked = np.zeros(len(samples), bool)
        for mixture in self._newest:
            marked |= (findings == mixture.finding) & mixture.bears_mark(samples, traces)
        return marked

    def barely_helped(self, before: Samples, after: Samples, findings: ndarray) -> ndarray:
        """Where a finding has no mark, both lie at 0, and no new pixels can help."""
        failed = np.zeros(len(before), bool)
        for mixture in self._newest:
            then, now = (mixture.along(x) - mixture.moments[0, 0] for x in (before, after))
            failed |= (findings == mixture.finding) & (now >= MOST_OF_IT * then)
        return failed

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        """The distance along the mark that each sample bears most."""
        found = [torch.full_like(features[:, 0], -1e6)]
        for mixture in self._acted or self.mixtures:
            direction = torch.tensor(mixture.direction, device=features.device)
            along = (features @ direction - mixture.offset) / direction.norm().clamp(min=1e-9)
            applies = (labels == mixture.claim) | (mixture.claim == MARGINAL)
            found.append(along.where(applies, -1e6))
        return torch.stack(found).amax(0) + 0 * features.sum(1)

    def to_arrays(self) -> Arrays:
        return storing.to_arrays(self)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        kinds = (cls, Mixture, Margins, Canonical, Direct, Relabelling)
        critic: Self = storing.from_arrays(arrays, kinds)
        return critic
