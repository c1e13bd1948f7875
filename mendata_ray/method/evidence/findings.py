"""From candidates to findings: which have evidence, which are acted on, and who is in them."""

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.recognition import DOUBT, Recogniser
from mendata_ray.method.evidence import weigh
from mendata_ray.method.evidence.base import Candidate, Context
from mendata_ray.method.evidence.blatant import WRONG_LABELS
from mendata_ray.method.evidence.contradicted import MIXED
from mendata_ray.method.evidence.spread import EVEN
from mendata_ray.method.hunches import Hunches
from mendata_ray.method.records import ACTED_ON, DOUBTFUL, GROWN, MARGINAL, MISFITS, Finding
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.growth import FEWEST, Seed
from mendata_ray.method.search.linear_groups import LinearGroups

SHOWN = 5  # suspicious groups: as many as a person will look at


def judge(candidates: list[Candidate], context: Context, trusted: bool) -> list[Finding]:
    """One for each candidate. If none is acted on, the most suspicious are marked as shown."""
    findings = []
    for group, (verdict, p_value) in zip(candidates, weigh(candidates, context), strict=True):
        reference = group.reference * trusted  # a detector's picks are untrusted too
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
    acted = _to_act_on(findings, candidates, grown=context.legibility is not None)
    for index in acted:
        findings[index].acted = True
    for index in () if acted else _to_show(findings, candidates):
        findings[index].shown = True
    return findings


def _to_act_on(findings: list[Finding], groups: list[Candidate], grown: bool) -> list[int]:
    """One group for each class, or failing those one across classes.

    The others are often the same poison. If they are not, they return next round. A group that
    will be `grown` is best large, and one that is taken as it is, sharp.
    """

    def is_the_rest(group: Candidate) -> bool:
        """Poison sets its honest classmates apart too, and there are more of those."""
        if group.label == MARGINAL or 2 * group.portrait.members <= group.portrait.among:
            return False
        rivals = [i for i in evident if groups[i].label == group.label and groups[i] is not group]
        if 2 * group.reference > group.expected and any(
            findings[i].verdict == "confirmed" for i in rivals
        ):
            return True
        mixings = (groups[i].portrait.mixing or 0 for i in rivals)
        return group.has_look and (group.portrait.mixing or 0) < MIXED <= max(mixings, default=0)

    def merit(index: int) -> tuple[bool, bool, float]:
        group = groups[index]
        return (
            not is_the_rest(group),
            group.look != DOUBTFUL,
            group.size if grown else group.separation,
        )

    evident = [i for i, f in enumerate(findings) if f.verdict in ACTED_ON and f.untrusted >= FEWEST]
    best = {findings[i].label: i for i in sorted(evident, key=merit)}
    if MARGINAL in best:
        across = groups[best[MARGINAL]]
        if across.lean < EVEN and across.fit is not None and across.fit < WRONG_LABELS:
            return [best[MARGINAL]]  # all-to-all: the classes' groups are only its parts
    return sorted(i for label, i in best.items() if label != MARGINAL or len(best) == 1)


def _to_show(findings: list[Finding], groups: list[Candidate]) -> list[int]:
    """The sharpest of each class, and those across classes that are not the same again."""
    chosen: list[int] = []
    suspicious = (
        i for i, f in enumerate(findings) if f.verdict == "suspicious" and f.untrusted >= FEWEST
    )
    for index in sorted(
        suspicious, key=lambda i: (findings[i].p_value or 1, -groups[i].separation)
    ):
        label = groups[index].label
        repeats = any(
            groups[i].label == label != MARGINAL
            or i in groups[index].within
            or index in groups[i].within
            for i in chosen
        )
        if not repeats and len(chosen) < SHOWN:
            chosen.append(index)
    return chosen


def numbered(chosen: list[bool], before: int) -> ndarray:
    """A number for each that is chosen, counting on from `before`; 0 for the others."""
    return (before + np.cumsum(chosen, dtype=np.int64)) * np.array(chosen, bool)


def seeds_of(
    candidates: list[Candidate],
    numbers: ndarray,
    sample: Samples,
    groups: LinearGroups,
    recogniser: Recogniser,
    hunches: Hunches | None,
) -> list[Seed]:
    """The members, within `sample`, of each finding that has a number."""
    own, seeds = recogniser.own(sample), []
    for index in np.flatnonzero(numbers).tolist():
        group = candidates[index]
        if group.look == MISFITS:
            inside = own < recogniser.bars[sample.labels]
        elif group.look == DOUBTFUL:
            inside = own < DOUBT
        elif group.look == GROWN:
            assert hunches is not None
            inside = hunches.members(sample)
        else:
            inside = groups.holds(index, sample)
        inside &= (sample.labels == group.label) | (group.label == MARGINAL)
        seeds.append(Seed(int(numbers[index]), group.label, inside, _is_lying(group)))
    return seeds


def _is_lying(group: Candidate) -> bool:
    """Noise can make true labels look wrong too, but it does not make the images more mixed."""
    if group.look != GROWN:
        return group.look == MISFITS
    seen = group.portrait
    return 2 * (seen.chief or 0) < seen.members and (seen.mixing is None or seen.mixing >= MIXED)
