"""From groups to findings: which are evidence, and which are acted on or only shown."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mendata_ray.method.evidence.decision import Decision
from mendata_ray.method.evidence.examination import Group
from mendata_ray.method.records import MARGINAL, Finding, Verdict
from mendata_ray.method.search.growth import FEWEST, FLAGGED_ODDS, Mixture
from mendata_ray.method.views.base import SPECTRUM

FOR_REFERENCE = 0.2  # the part of the allowed error that is kept for the reference's test
NOTABLE = 0.3  # a p-value from which a group is worth a person's look
SHARP = 8.0  # deviations. Most honest groups lie at 3 to 5, and most triggers beyond this
PECULIAR = 5.0  # the enrichment from which a look says something of its claim
TRUE = 0.5  # the share of true claims from which a group's count as true
DOUBTED = 0.15  # `every_judge`, short of which the mark itself may have misled the harshest judge
USUAL = 0.03  # the share of a set beyond which a finding's members need higher odds
SMALL = 3000  # samples. A smaller set is given the allowance of one this large
KEPT, SHOWN = 48, 5  # groups that a round keeps whole, and as many as a person will look at
EVIDENCE = ("confirmed", "contradicted", "enriched")


class Judged(NamedTuple):
    finding: Finding
    group: Group | None  # only the notable ones are kept whole

    @property
    def is_worth_another_round(self) -> bool:
        return (self.finding.p_value or 0) < 1 or self.finding.verdict != "none"

    @property
    def rank(self) -> tuple[bool, float, float]:
        own = self.finding
        return own.verdict == "none", own.p_value or 0, -(own.score or 0)


@dataclass(frozen=True)
class Standard:
    """What counts as evidence in one set."""

    decision: Decision
    significance: float
    claims: int  # that are large enough to be searched

    def corrected(self, p_value: float, part: float) -> float:
        """For the number of claims, and for the whole set as one more (Bonferroni)."""
        return min(1.0, p_value * (self.claims + 1) / part)

    def real(self, p_value: float) -> float:
        return self.corrected(p_value, 1 - FOR_REFERENCE)

    def judged(self, group: Group) -> Finding:
        decision, mixture, numbers = self.decision, group.mixture, group.numbers
        score = decision.score(numbers, self.claims)
        p_real = self.real(group.p_real)
        p_tampering, enrichment = max(p_real, decision.p_value(score)), group.enrichment
        is_true = mixture.rule is not None and mixture.truthful >= TRUE
        # A look that all claims share, under true labels, teaches no backdoor. If it is an
        # attacker's cover it weakens theirs, and to remove it would help them.
        is_harmless = is_true and enrichment < PECULIAR
        p_trusted = 1 if is_harmless else self.corrected(group.p_trusted, FOR_REFERENCE)
        is_sharp, p_value = group.separation >= SHARP, min(p_tampering, p_trusted)
        is_part = group.has_classmates and mixture.claim != MARGINAL
        is_untestable = mixture.claim == MARGINAL and mixture.rule is None
        is_peculiar = is_sharp and is_part and enrichment >= PECULIAR and p_real <= NOTABLE
        is_texture = group.look == SPECTRUM and group.separation >= 6 and group.share >= 0.1
        verdicts: dict[Verdict, bool] = {
            "none": group.untrusted < FEWEST,
            "confirmed": p_trusted <= self.significance,
            "contradicted": p_tampering <= self.significance
            and numbers.get("every_judge", 0) >= DOUBTED
            and not is_true,
            "enriched": p_tampering <= self.significance,
            # A strong look, such as black bars, misleads a weak judge though the labels are true.
            "shortcut": is_peculiar and (is_true or numbers.get("wrong_labels", 0) < 0),
            "suspicious": p_value <= NOTABLE
            or (is_peculiar and group.share < 0.5)
            or (is_sharp and is_untestable and numbers["variety"] > -1),
            "spread": is_harmless and mixture.claim == MARGINAL and is_texture,
        }
        verdict: Verdict = next((name for name, holds in verdicts.items() if holds), "none")
        counts = (group.untrusted, group.reference, group.separation, enrichment)
        finding = Finding(mixture.claim, *counts, p_value, verdict, look=group.look, score=score)
        finding.tainted = group.is_tainted and verdict != "confirmed"
        return finding


def notable(judged: Iterable[Judged]) -> list[Judged]:
    """The worst groups whole, and of every other claim the record of its worst."""
    kept, seen = list[Judged](), set[int]()
    for own in sorted(judged, key=lambda own: own.rank):
        if len(kept) < KEPT or own.finding.label not in seen:
            kept.append(own if len(kept) < KEPT else own._replace(group=None))
        seen.add(own.finding.label)
    return kept


def merit(size: int, score: float) -> float:
    """Of several groups that are evidence, a large one with much against it speaks for them all."""
    return math.log(max(size, 1)) + score / 2


def concluded(
    judged: Sequence[Judged], found: int, total: int
) -> tuple[list[Finding], list[Mixture]]:
    """The findings come first, numbered on from `found`. If there is none, some are shown."""
    groups = {place: own.group for place, own in enumerate(judged) if own.group}

    def with_verdict(*verdicts: str) -> list[int]:
        return sorted((at for at in groups if judged[at].finding.verdict in verdicts), key=first)

    def first(place: int) -> float:
        """A group across the claims must hold clearly more than one within a claim."""
        own = judged[place].finding
        return (own.label == MARGINAL) / 2 - merit(own.untrusted, own.score or 0)

    acted = _distinct(with_verdict(*EVIDENCE), groups)
    shown = [] if acted else _distinct(with_verdict("suspicious", "shortcut"), groups)[:SHOWN]
    usual = USUAL * max(total, SMALL)
    for place in acted:  # a finding wrongs honest images in step with its size, and several add up
        mixture, held = groups[place].mixture, groups[place].untrusted * len(acted) ** 0.25
        stricter = replace(mixture, prior=mixture.prior - math.log(max(held / usual, 1)))
        groups[place] = replace(groups[place], mixture=stricter)
    for place in with_verdict("shortcut"):
        if (mixture := groups[place].mixture).truthful < TRUE:
            groups[place] = replace(groups[place], mixture=replace(mixture, truthful=1.0))
    numbers = {place: number for number, place in enumerate(acted + shown, found + 1)}
    order = [*numbers, *(place for place in range(len(judged)) if place not in numbers)]
    return (
        [replace(judged[at].finding, acted=at in acted, shown=at in shown) for at in order],
        [replace(groups[at].mixture, finding=numbers.get(at, 0)) for at in order if at in groups],
    )


def _distinct(places: list[int], groups: dict[int, Group]) -> list[int]:
    """One for each claim, and none that an earlier one mostly holds. Others return next round."""
    kept: list[int] = []
    for place in places:
        claim, examples = groups[place].mixture.claim, groups[place].examples
        earlier = [groups[own].mixture for own in kept]
        held = sum(
            (own.log_odds(examples) >= FLAGGED_ODDS) & examples.fall_under(own.claim)
            for own in earlier
        )
        is_taken = claim != MARGINAL and any(own.claim == claim for own in earlier)
        if not is_taken and 2 * np.count_nonzero(held) < len(examples):
            kept.append(place)
    return kept
