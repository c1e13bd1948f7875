"""Candidates, counted over every sample and not only those that the search saw."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.label_check import Reading
from mendata_ray.method.claims.recognition import DOUBT, Recogniser
from mendata_ray.method.evidence.base import Candidate
from mendata_ray.method.portrait import Portrait
from mendata_ray.method.records import DOUBTFUL, MARGINAL, MISFITS
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Table
from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.linear_groups import LinearGroups
from mendata_ray.method.search.proposals import Found, lean

MANY_CLASSES = 50


class Counts(NamedTuple):
    """Among the untouched samples. G groups, of which the first M span the C classes."""

    members: ndarray  # (4, G): all; the trusted; as many as would be by chance; the doubtful
    by_class: ndarray  # (M, C): members
    overlap: ndarray  # (M, G): members of both
    unlike: ndarray  # (2, 2, C): misfits and doubtful samples, by role


def count_candidates(
    population: Population,
    found: Sequence[Found],
    reading: Reading | None,
    sides: ndarray,
) -> list[Candidate]:
    """The groups that were `found`, in order, and then each class's misfits and doubtful images.

    `sides` (2, classes) counts the untrusted and the reference samples.
    """
    sizes, recogniser = sides.sum(0).clip(1), reading.recogniser if reading else None
    parts = population.ask(_count, LinearGroups.of(found), recogniser, sides[1] / sizes)
    # Rounded, so that the order in which the workers' sums are added cannot show.
    counts = Counts(*(np.sum(part, 0).round(6) for part in zip(*parts, strict=True)))
    groups = list(_groups(found, counts, sizes, recognised=recogniser is not None))
    return groups + (list(_unlike(counts, sides, reading)) if reading else [])


def _groups(
    found: Sequence[Found], counts: Counts, sizes: ndarray, recognised: bool
) -> Iterator[Candidate]:
    doubtful_share = counts.unlike[1].sum(0) / sizes
    for index, (label, look, group, portrait, borrowed) in enumerate(found):
        size, trusted, expected, doubtful = counts.members[:, index].tolist()
        if label == MARGINAL:
            inside = counts.by_class[index]
            usually_doubtful, leaning = inside @ doubtful_share, float(lean(inside, sizes).max())
        else:
            usually_doubtful, leaning = size * doubtful_share[label], group.enrichment
        yield Candidate(
            label,
            look,
            int(size),
            int(trusted),
            expected,
            group.separation,
            group.enrichment,
            portrait,
            borrowed=borrowed,
            lean=leaning,
            fit=(size - doubtful + 1) / (size - usually_doubtful + 1) if recognised else None,
            within=tuple(np.flatnonzero(2 * counts.overlap[:, index] > size).tolist()),
            usual=float(counts.unlike[1].sum() / sizes.sum()),
        )


def _unlike(counts: Counts, sides: ndarray, reading: Reading) -> Iterator[Candidate]:
    sizes, known, labels = sides.sum(0).clip(1), reading.recogniser.known, reading.labels
    # Not the mean or median: an attacker may have poisoned half of the classes. But among many
    # classes some are honestly far harder than most, so the measure is then taken higher up.
    rank = 1 - 2 / 3 * min(1, MANY_CLASSES / known.sum()) ** 0.5
    masks = {MISFITS: reading.misfit, DOUBTFUL: reading.doubtful}
    for (look, mask), cells in zip(masks.items(), counts.unlike, strict=True):
        shares = cells.sum(0) / sizes
        for label in np.flatnonzero(cells.sum(0) >= SMALLEST_GROUP).tolist():
            usual = float(np.quantile(shares[known & (np.arange(len(sizes)) != label)], rank))
            size, trusted = int(cells[:, label].sum()), int(cells[1, label])
            distinct = reading.drawn.distinct(mask & (labels == label))
            yield Candidate(
                label,
                look,
                size,
                trusted,
                expected=size * sides[1, label] / sizes[label],
                separation=0.0,
                enrichment=float(shares[label] / (usual + 0.01)),
                portrait=Portrait(round(size * distinct), int(sizes[label]), distinct=distinct),
                usual=usual,
            )


def _count(
    table: Table, groups: LinearGroups, recogniser: Recogniser | None, trusted_share: ndarray
) -> Counts:
    total, marginal, classes = (
        len(groups.label),
        int((groups.label == MARGINAL).sum()),
        table.classes,
    )
    counts = Counts(
        *map(np.zeros, ((4, total), (marginal, classes), (marginal, total), (2, 2, classes)))
    )
    for at in table.chunks(table.among(fresh=True)):
        samples = table[at]
        own = recogniser.own(samples) if recogniser else np.zeros(len(at))
        misfit = own < recogniser.bars[samples.labels] if recogniser else own < 0
        for cells, mask in zip(counts.unlike, (misfit, own < DOUBT), strict=True):
            np.add.at(cells, (samples.reference[mask].astype(int), samples.labels[mask]), 1)
        kinds = np.stack(
            [np.ones(len(at)), samples.reference, trusted_share[samples.labels], own < DOUBT]
        )
        for part, which, along in groups.distances(samples):
            inside = (along > groups.boundary[which]).astype(float)
            counts.members[:, which] += kinds[:, part] @ inside
            counts.by_class[:, samples.labels[part[0]]] += inside[:, :marginal].sum(0)
            counts.overlap[:, which] += inside[:, :marginal].T @ inside
    return counts
