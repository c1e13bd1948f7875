"""From candidates to findings: which have evidence, and which are acted on or shown."""

from collections.abc import Sequence

from mendata_ray.method.evidence import Evidence
from mendata_ray.method.evidence.base import Candidate, Context
from mendata_ray.method.evidence.spread import EVEN, WRONG_LABELS
from mendata_ray.method.records import MARGINAL, MISFITS, Finding
from mendata_ray.method.search.growth import FEWEST

SHOWN = 5  # suspicious groups: as many as a person will look at


def judge(
    groups: Sequence[Candidate], evidence: Sequence[Evidence], trusted: bool
) -> list[Finding]:
    """One for each candidate. If none is acted on, the most suspicious are marked as shown."""
    findings = []
    for group, (verdict, p_value, _) in zip(groups, evidence, strict=True):
        reference = group.reference * trusted  # a detector's picks are untrusted too
        numbers = (group.size - reference, reference, group.separation, group.enrichment, p_value)
        findings.append(Finding(group.label, *numbers, verdict, look=group.look))
    large = [i for i, finding in enumerate(findings) if finding.untrusted >= FEWEST]
    acted = _to_act_on([i for i in large if evidence[i].failed], groups, evidence)
    suspicious = [i for i in large if evidence[i].verdict == "suspicious" and not acted]
    for index in acted:
        findings[index].acted = True
    for index in _to_show(suspicious, groups, evidence):
        findings[index].shown = True
    return findings


def is_only_peculiar(
    label: int, groups: Sequence[Candidate], evidence: Sequence[Evidence], context: Context
) -> bool:
    """Whether all that is known against this class is a look, without pixels in common."""
    own = [
        (g, e.failed)
        for g, e in zip(groups, evidence, strict=True)
        if g.label == label and e.failed
    ]
    return bool(own) and all(
        failed == ("enriched",) and not context.shares_pixels(g) and g.look not in context.white
        for g, failed in own
    )


def _to_act_on(
    evident: list[int], groups: Sequence[Candidate], evidence: Sequence[Evidence]
) -> list[int]:
    """One group for each class, or failing those one across classes.

    The others are often the same poison. If they are not, they return next round.
    """

    def merit(index: int) -> tuple[bool, bool, float]:
        """Poison makes its honest classmates look peculiar too, but never mislabelled."""
        group = groups[index]
        is_mere_look = evidence[index].failed == ("enriched",) and not group.is_mixed
        return not is_mere_look, group.look != MISFITS, group.separation * group.size**0.5

    best = {groups[i].label: i for i in sorted(evident, key=merit)}
    if MARGINAL in best:
        across = groups[best[MARGINAL]]
        if across.lean < EVEN and across.fit is not None and across.fit < WRONG_LABELS:
            return [best[MARGINAL]]  # all-to-all: the classes' groups are only its parts
    return sorted(i for label, i in best.items() if label != MARGINAL or len(best) == 1)


def _to_show(
    suspicious: list[int], groups: Sequence[Candidate], evidence: Sequence[Evidence]
) -> list[int]:
    """The most striking of each class, and those across classes that are not the same again."""
    chosen: list[int] = []
    for index in sorted(
        suspicious, key=lambda i: (evidence[i].p_value or 1, -groups[i].separation)
    ):
        repeats = any(
            groups[i].label == groups[index].label != MARGINAL
            or i in groups[index].within
            or index in groups[i].within
            for i in chosen
        )
        if not repeats and len(chosen) < SHOWN:
            chosen.append(index)
    return chosen
