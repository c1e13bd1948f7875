"""From candidates to findings: which have evidence, which are acted on, and who is in them."""

import numpy as np
from numpy import ndarray

from mendata_ray.method.evidence import ACTED_ON, weigh
from mendata_ray.method.evidence.base import Candidate, Context
from mendata_ray.method.growth import Seed
from mendata_ray.method.hunches import Hunches
from mendata_ray.method.linear_groups import LinearGroups
from mendata_ray.method.recognition import DOUBT, Recogniser
from mendata_ray.method.records import DOUBTFUL, GROWN, MARGINAL, MISFITS, Finding
from mendata_ray.method.table import Samples


def judge(
    candidates: list[Candidate], context: Context, significance: float, grown: bool
) -> list[Finding]:
    """One for each candidate. `grown` says whether those that are acted on will be."""
    findings, evidence = [], weigh(candidates, context, significance)
    for group, (verdict, p_value) in zip(candidates, evidence, strict=True):
        reference = group.reference * context.trusted  # a detector's picks are untrusted too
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
    for index in _to_act_on(findings, grown):
        findings[index].acted = True
    return findings


def _to_act_on(findings: list[Finding], grown: bool) -> list[int]:
    """One group for each class, or failing those one across classes.

    The others are often the same poison. If they are not, they return next round. A group that
    will be `grown` is best large, and one that is taken as it is, sharp.
    """

    def merit(index: int) -> tuple[bool, bool, float]:
        finding = findings[index]
        size = finding.untrusted if grown else finding.separation
        return finding.look != GROWN, finding.look != DOUBTFUL, size

    order = sorted(range(len(findings)), key=merit)
    best = {findings[i].label: i for i in order if findings[i].verdict in ACTED_ON}
    return sorted(i for label, i in best.items() if label != MARGINAL or len(best) == 1)


def numbered(findings: list[Finding], before: int) -> ndarray:
    """The number of each that is acted on, counting on from `before`; 0 for the others."""
    acted = np.array([finding.acted for finding in findings], bool)
    return (before + acted.cumsum()) * acted


def seeds_of(
    findings: list[Finding],
    numbers: ndarray,
    sample: Samples,
    groups: LinearGroups,
    recogniser: Recogniser,
    hunches: Hunches | None,
) -> list[Seed]:
    """The members, within `sample`, of each finding that is acted on."""
    own, seeds = recogniser.own(sample), []
    for index in np.flatnonzero(numbers).tolist():
        finding = findings[index]
        if finding.look == MISFITS:
            inside = own < recogniser.bars[sample.labels]
        elif finding.look == DOUBTFUL:
            inside = own < DOUBT
        elif finding.look == GROWN:
            assert hunches is not None
            inside = hunches.members(sample)
        else:
            along = sample.features @ groups.direction[index] - groups.offset[index]
            inside = along > groups.boundary[index]
        inside &= (sample.labels == finding.label) | (finding.label == MARGINAL)
        seeds.append(Seed(int(numbers[index]), finding.label, inside))
    return seeds
