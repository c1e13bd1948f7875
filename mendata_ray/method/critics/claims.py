"""The default critic, where a sample makes several claims: a caption's words, tags, or boxes.

The search, the tests and the growth are those of classes. Only what judges a claim differs.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from itertools import compress, count
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.alignment import Alignment
from mendata_ray.method.claims.tags import HONEST_MISFITS, TagChecks, wrongness_of
from mendata_ray.method.critics.base import FLAGGED, Arrays, CriticInputs, Diagnosis
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.evidence import claim_counting, reach, weigh
from mendata_ray.method.evidence.base import Context
from mendata_ray.method.evidence.findings import is_only_peculiar, judge
from mendata_ray.method.evidence.shift import SHIFTED, measure_shift
from mendata_ray.method.evidence.spread import TRUE_LABELS
from mendata_ray.method.records import MARGINAL, Round
from mendata_ray.method.samples.copies import Sifted, sift
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table
from mendata_ray.method.search import claim_survey
from mendata_ray.method.search.claim_growth import Grown, grown, two_classes, without_repeats
from mendata_ray.method.search.claim_setting import Setting
from mendata_ray.method.search.growth import LYING, Mixture
from mendata_ray.method.search.linear_groups import LinearGroups
from mendata_ray.method.search.proposals import BOTH, FAINT, SMALLEST_CLASS, Search
from mendata_ray.method.search.whitening import CONTROL
from mendata_ray.method.views.base import Layout

AT_ONCE = 32  # findings that one round grows


@dataclass(frozen=True)
class ClaimCritic(GroupCritic):
    """The label of a group or a mixture is its claim's id."""

    alignment: Alignment | None = None
    content: tuple[int, ...] = (0, 0)  # the columns that a tag's line reads
    lines: dict[int, ndarray] = field(default_factory=dict)  # by finding: see claims/tags.py
    # Claims whose search showed nothing. It takes most of a round, so later ones do not repeat it.
    settled: ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, inputs: CriticInputs, round: int
    ) -> tuple["ClaimCritic", Round]:
        config, counts = inputs.config, population.counts(fresh=True)
        before, total = previous.found if previous else 0, int(counts.sum())
        shift = measure_shift(population, counts, config.seed or 0) if inputs.trusted else 0.0
        comparable = inputs.trusted and shift <= SHIFTED
        rates = np.full(counts.shape, config.critic.sample / max(total, 1))
        drawn = sift(population.sample(rates, f"everything {config.seed}", True), inputs.layout)
        if len(drawn.originals) < SMALLEST_CLASS:
            nothing = LinearGroups.of([])
            return cls(nothing, before), Round(groups=[], shift=shift, reach={})

        # Propose, blind to which samples are the reference.
        setting = Setting.take(population, drawn, total, inputs, comparable)
        vocabulary, alignment = setting.vocabulary, setting.alignment
        settled = previous.settled if previous else np.zeros(0, np.int64)
        screened = claim_survey.screen(vocabulary, alignment, inputs)
        screened.by_half[:, np.isin(vocabulary.ids, settled)] = False
        thinned = slice(None, None, -(-len(drawn.samples) // CONTROL))
        proposals = claim_counting.most_promising(
            Search(setting.search.control, None, None, (0, 1, BOTH)).in_classes(
                [(MARGINAL, Sifted(drawn.samples[thinned], drawn.original[thinned]))]
            )
            + claim_survey.search_claims(population, setting.search, vocabulary, screened, inputs)
        )

        # Test.
        candidates = [
            *claim_counting.count_groups(population, proposals, vocabulary, counts.sum(1))
        ]
        usual = HONEST_MISFITS if isinstance(setting.search.labels, TagChecks) else None
        if alignment is not None:
            usual = claim_counting.usual_misfits(vocabulary)
            candidates += claim_counting.misfits_by_word(vocabulary, alignment, usual, total)
        trusted = vocabulary.tallies.trusted.sum(0)
        context = Context(
            np.stack([vocabulary.sizes - trusted, trusted]),
            comparable,
            config.critic.significance,
            usual_misfits=usual,
            telling=setting.telling,
            white=inputs.layout.white,
            claims=inputs.claims,
            samples=counts.sum(1),
        )
        evidence = weigh(candidates, context)
        findings = judge(candidates, evidence, inputs.trusted)
        record = Round(groups=findings, shift=shift, reach=reach(context), searched=screened.share)
        record.copies = float(1 - drawn.original.mean())

        # Grow.
        ids = [x.label if x.label == MARGINAL else int(vocabulary.ids[x.label]) for x in findings]

        def grow(index: int) -> Grown | None:
            start = proposals[index] if index < len(proposals) else None
            lying = start is None or "contradicted" in evidence[index].failed
            return grown(population, setting, ids[index], start, lying, inputs)

        def flagging(chosen: list[bool]) -> tuple[ClaimCritic, Collection[int]]:
            surest = sorted(compress(count(), chosen), key=lambda i: findings[i].p_value or 0)
            kept = without_repeats({index: grow(index) for index in surest[:AT_ONCE]})
            peculiar = [
                is_only_peculiar(findings[i].label, candidates, evidence, context) for i in kept
            ]
            blank = cls(LinearGroups.of(proposals), before, alignment=alignment)
            return blank._with([*kept.values()], peculiar, inputs.layout), kept.keys()

        critic, acted = flagging([finding.acted for finding in findings])
        suspects, shown = flagging([finding.shown for finding in findings])
        for index, finding in enumerate(findings):
            finding.label, finding.acted, finding.shown = ids[index], index in acted, index in shown
        noticed = [x.label for x in findings if x.verdict != "none" or x.separation >= FAINT]
        settled = np.union1d(
            settled, np.setdiff1d(vocabulary.ids[screened.by_half.any(0)], noticed)
        )
        return replace(critic, suspects=suspects if shown else None, settled=settled), record

    def _with(self, found: list[Grown], only_peculiar: list[bool], layout: Layout) -> Self:
        mixtures = [replace(x.mixture, finding=n) for n, x in enumerate(found, self.found + 1)]
        spared = (m.finding for m in compress(mixtures, only_peculiar) if m.truthful >= TRUE_LABELS)
        lines = zip(mixtures, (own.line for own in found), strict=True)
        return replace(
            self,
            found=self.found + len(found),
            mixtures=mixtures,
            accepted=[np.zeros(2) for _ in found],  # no new label ever is
            spared=tuple(spared),
            content=(layout.content.start, layout.content.stop) if layout.content else (0, 0),
            lines={mixture.finding: line for mixture, line in lines if line is not None},
        )

    def _as_seen(self, mixture: Mixture, samples: Samples) -> tuple[Samples, ndarray]:
        wrongness = np.zeros(len(samples))
        if self.alignment is not None:
            wrongness = self.alignment.wrongness(samples)
        elif mixture.finding in self.lines:
            content = samples.features[:, slice(*self.content)]
            wrongness = wrongness_of(content, self.lines[mixture.finding])
        return two_classes(samples, wrongness)

    def _attribute(self, samples: Samples) -> tuple[ndarray, ndarray]:
        scores, findings = super()._attribute(samples)
        if self.alignment is not None:  # with no evidence, the worst fits are the most suspect
            doubt = (self.alignment.middle - self.alignment.fits(samples)) / 2
            scores = np.maximum(scores, doubt.clip(max=FLAGGED / 2) * samples.said["describes"])
        return scores, findings

    def diagnose(self, samples: Samples) -> Diagnosis:
        """A claim is never rewritten, so a sample whose claim is false can only be left out."""
        diagnosis, (scores, findings) = Diagnosis.blank(len(samples)), self._attribute(samples)
        diagnosis.finding[:] = findings * (scores.astype(np.float32) >= FLAGGED)
        for mixture in self.mixtures if self.alignment or self.lines else ():
            at = np.flatnonzero(diagnosis.finding == mixture.finding)
            seen, probabilities = self._as_seen(mixture, samples[at])
            diagnosis.label_is_true[at] = mixture.read_labels(probabilities, seen.labels)[0]
        diagnosis.must_stay[:] = np.isin(diagnosis.finding, self.spared)
        diagnosis.label_is_true[diagnosis.must_stay] = True
        return diagnosis

    def cohorts(self, table: Table) -> tuple[ndarray, int]:
        """The samples under each mixture's claim. 0 is for all the rest."""
        cohorts = np.zeros(len(table), np.int32)
        for at in table.chunks():
            samples = table[at]
            findings = self.diagnose(samples).finding
            for place, mixture in reversed(list(enumerate(self.mixtures, 1))):
                is_own = np.isin(findings, (0, mixture.finding))
                cohorts[at[is_own & samples.fall_under(mixture.label)]] = place
        return cohorts, len(self.mixtures) + 1

    def has_wrong_labels(self, labels: ndarray) -> ndarray:
        return np.array([False, *(mixture.truthful < LYING for mixture in self.mixtures)])[labels]

    def still_marked(self, samples: Samples, findings: ndarray, traces: bool) -> ndarray:
        return super().still_marked(two_classes(samples, np.zeros(1))[0], findings, traces)

    def to_arrays(self) -> Arrays:
        arrays = super().to_arrays() | {"content": np.array(self.content), "settled": self.settled}
        arrays |= {f"lines.{finding}": line for finding, line in self.lines.items()}
        own = vars(self.alignment) if self.alignment else {}
        return arrays | {f"alignment.{name}": value for name, value in own.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        stored = [arrays.get(f"alignment.{column.name}") for column in fields(Alignment)]
        return replace(
            super().from_arrays(arrays),
            alignment=None if stored[0] is None else Alignment(*map(np.asarray, stored)),
            settled=arrays["settled"],
            content=tuple(arrays["content"].tolist()),
            lines={int(k[6:]): line for k, line in arrays.items() if k.startswith("lines.")},
        )
