"""Proposals, counted over every sample and not only those that the search saw."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.label_check import LabelCheck
from mendata_ray.method.claims.recognition import DOUBT, Recogniser
from mendata_ray.method.evidence.base import Candidate
from mendata_ray.method.records import MARGINAL, MISFITS
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Table
from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.linear_groups import LinearGroups
from mendata_ray.method.search.proposals import Count, Proposal

FOLLOWED = 64  # groups of each half whose lookalikes are sought in the whole set


class Counts(NamedTuple):
    """Among the untouched samples. G groups, of which the first M span the C classes."""

    members: ndarray  # (4, G): all; the trusted; as many as would be by chance; the doubtful
    by_class: ndarray  # (M, C): members
    overlap: ndarray  # (M, G): members of both
    unlike: ndarray  # (2, 2, C): misfits and doubtful samples, by role
    lookalikes: ndarray  # (2, followed groups), by half
    halves: ndarray  # (2, C): all samples


def count_candidates(
    population: Population, found: Sequence[Proposal], labels: LabelCheck | None, sides: ndarray
) -> tuple[list[Candidate], float | None]:
    """Those `found`, in order, and then each class's misfits. Also an ordinary class's share.

    `sides` (2, classes) counts the untrusted and the reference samples.
    """
    sizes, recogniser = sides.sum(0).clip(1), labels.recogniser if labels else None
    # A few members can be significant only beside far more images than the search's control has.
    ranked = sorted(
        range(len(found)), key=lambda i: -found[i].chosen.enrichment * found[i].line.separation
    )
    followed = [
        index
        for half in (0, 1)
        for index in [i for i in ranked if found[i].half == half and found[i].label >= 0][:FOLLOWED]
    ]
    elsewhere = LinearGroups.of([found[i] for i in followed])
    elsewhere.boundary[:] = [found[i].line.bar for i in followed]
    parts = population.ask(_count, LinearGroups.of(found), elsewhere, recogniser, sides[1] / sizes)
    # Rounded, so that the order in which the workers' sums are added cannot show.
    counts = Counts(*(np.sum(part, 0).round(6) for part in zip(*parts, strict=True)))
    groups = list(_groups(found, followed, counts, sizes, recognised=labels is not None))
    if labels is None:
        return groups, None
    shares, known = counts.unlike[0].sum(0) / sizes, labels.recogniser.known
    usual = ordinary_share(shares[known])
    return groups + list(_misfits(counts, sides, labels, usual)), usual


def ordinary_share(shares: ndarray) -> float:
    """Of misfits, among these classes or words."""
    # The lower third, since an attacker may have poisoned half of the classes. But among more than
    # 50 some are honestly far harder than most, so the measure is then taken higher up.
    return float(np.quantile(shares, 1 - 2 / 3 * min(1, 50 / len(shares)) ** 0.5, method="lower"))


def candidate_of(
    group: Proposal, label: int, size: int, trusted: int, expected: float, both: Sequence[Count]
) -> Candidate:
    """`both` are its counts in the half that chose it and in the other."""
    enrichment = Count(*(a + b for a, b in zip(both[0][:4], both[1][:4], strict=True))).enrichment
    return Candidate(
        label,
        max(group.by_look, key=lambda look: group.by_look[look]),
        size,
        trusted,
        expected,
        both[0],
        both[1],
        half=group.half,
        separation=group.line.separation,
        enrichment=enrichment,
        distinct=group.distinct,
        variety=group.variety,
        by_look=group.by_look,
        lean=enrichment,
    )


def _groups(
    found: Sequence[Proposal], followed: list[int], counts: Counts, sizes: ndarray, recognised: bool
) -> Iterator[Candidate]:
    doubtful_share = counts.unlike[1].sum(0) / sizes
    lookalikes = dict(zip(followed, counts.lookalikes.T.astype(int).tolist(), strict=True))
    for index, group in enumerate(found):
        size, trusted, expected, doubtful = counts.members[:, index].tolist()
        label, both = group.label, [group.chosen, group.held_out]
        if index in lookalikes:
            control = (counts.halves.sum(1) - counts.halves[:, label]).astype(int).tolist()
            both = [
                own._replace(lookalikes=lookalikes[index][half], control=control[half])
                for own, half in zip(both, (group.half, 1 - group.half), strict=True)
            ]
        candidate = candidate_of(group, label, int(size), int(trusted), expected, both)
        if label == MARGINAL:
            inside = counts.by_class[index]
            usually_doubtful, lean = inside @ doubtful_share, float(_lean(inside, sizes).max())
        else:
            usually_doubtful, lean = size * doubtful_share[label], candidate.lean
        yield replace(
            candidate,
            lean=lean,
            fit=(size - doubtful + 1) / (size - usually_doubtful + 1) if recognised else None,
            within=tuple(np.flatnonzero(2 * counts.overlap[:, index] > size).tolist()),
        )


def _lean(members: ndarray, sizes: ndarray) -> ndarray:
    """How many times as common members are in each class as in the rest, allowing for chance."""
    elsewhere = (members.sum() - members + 1) / (sizes.sum() - sizes + 1)
    return (members - 2 * np.sqrt(members)) / sizes / elsewhere


def _misfits(
    counts: Counts, sides: ndarray, labels: LabelCheck, usual: float
) -> Iterator[Candidate]:
    sizes, cells = sides.sum(0).clip(1), counts.unlike[0]
    for label in np.flatnonzero(cells.sum(0) >= SMALLEST_GROUP).tolist():
        size, among = int(cells[:, label].sum()), int(sizes[label])
        distinct, originals = labels.originality(label)
        count = Count(round(among * originals), among, misfits=round(size * distinct * originals))
        yield Candidate(
            label,
            MISFITS,
            size,
            int(cells[1, label]),
            size * sides[1, label] / among,
            count,
            count,
            enrichment=size / among / (usual + 0.01),
            distinct=distinct,
        )


def _count(
    table: Table,
    groups: LinearGroups,
    followed: LinearGroups,
    recogniser: Recogniser | None,
    trusted_share: ndarray,
) -> Counts:
    total, marginal, classes = len(groups.label), sum(groups.label == MARGINAL), table.classes
    shapes = [(4, total), (marginal, classes), (marginal, total), (2, 2, classes)]
    counts = Counts(*map(np.zeros, (*shapes, (2, len(followed.label)), (2, classes))))
    for at in table.chunks(table.among(fresh=True)):
        samples = table[at]
        own = recogniser.own(samples) if recogniser else np.zeros(len(at))
        misfit = own < recogniser.bars[samples.labels] if recogniser else own < 0
        for cells, mask in zip(counts.unlike, (misfit, own < DOUBT), strict=True):
            np.add.at(cells, (samples.reference[mask].astype(int), samples.labels[mask]), 1)
        np.add.at(counts.halves, (samples.halves, samples.labels), 1)
        if len(followed.label):
            foreign = followed.holds(samples) & (samples.labels[:, None] != followed.label)
            np.add.at(counts.lookalikes, samples.halves, foreign)
        kinds = np.stack(
            [np.ones(len(at)), samples.reference, trusted_share[samples.labels], own < DOUBT]
        )
        for part, which, along in groups.distances(samples):
            inside = (along > groups.boundary[which]).astype(float)
            counts.members[:, which] += kinds[:, part] @ inside
            counts.by_class[:, samples.labels[part[0]]] += inside[:, :marginal].sum(0)
            counts.overlap[:, which] += inside[:, :marginal].T @ inside
    return counts
