"""Candidates where samples make several claims. Their labels are places in the vocabulary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.alignment import Alignment
from mendata_ray.method.claims.vocabulary import Vocabulary
from mendata_ray.method.claims.words import COMMON, names_a_look
from mendata_ray.method.evidence.base import Candidate
from mendata_ray.method.evidence.contradicted import IN_CLASS, IN_GROUP
from mendata_ray.method.evidence.counting import FOLLOWED, candidate_of, ordinary_share
from mendata_ray.method.records import MARGINAL, MISFITS
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Table
from mendata_ray.method.search.groups import SMALLEST_GROUP
from mendata_ray.method.search.linear_groups import LinearGroups
from mendata_ray.method.search.proposals import BOTH, Count, Proposal


def most_promising(found: Sequence[Proposal]) -> list[Proposal]:
    """Those that are counted over every sample. Those across claims stay first."""

    def promise(group: Proposal) -> float:
        own = group.chosen
        wrong = max(0.0, (own.misfits or 0) - IN_GROUP * own.members)
        return (own.members + 4 * wrong) * np.log1p(own.enrichment) * group.line.separation

    ranked = sorted((one for one in found if one.label != MARGINAL), key=promise, reverse=True)
    best = ([one for one in ranked if one.half == half][:FOLLOWED] for half in (0, 1, BOTH))
    return [one for one in found if one.label == MARGINAL] + [one for own in best for one in own]


def count_groups(
    population: Population, found: Sequence[Proposal], vocabulary: Vocabulary, sides: ndarray
) -> Iterator[Candidate]:
    """`sides` (2,) counts the untrusted and the reference samples."""
    bars = np.array([one.line.bar for one in found])
    counts = population.total(_count, LinearGroups.of(found), bars).T.tolist()
    for group, (size, trusted, named, all_named, *elsewhere) in zip(found, counts, strict=True):
        both, label, usually_trusted = (
            [group.chosen, group.held_out],
            MARGINAL,
            sides[1] / sum(sides),
        )
        if group.label != MARGINAL:
            label = int(vocabulary.ids.searchsorted(group.label))
            usually_trusted = vocabulary.tallies.trusted[:, label].sum() / vocabulary.sizes[label]
        if label != MARGINAL and group.half != BOTH:
            both = [
                own._replace(lookalikes=elsewhere[half], control=elsewhere[2 + half])
                for own, half in zip(both, (group.half, 1 - group.half), strict=True)
            ]
        candidate = candidate_of(group, label, size, trusted, size * usually_trusted, both)
        is_rare = label != MARGINAL and not group.label & COMMON
        usually_named = all_named / (sum(sides) + 1)
        beyond = (named / max(size, 1) - usually_named) / (1 - usually_named)
        yield replace(candidate, may_be_named=is_rare, named=float(beyond))


def _count(table: Table, groups: LinearGroups, bars: ndarray) -> ndarray:
    """(8, G): members; the trusted; those that name a look, and all samples that do; and by half,
    lookalikes and all that lack the claim."""
    counts = np.zeros((8, len(bars)), np.int64)
    for at in table.chunks(table.among(fresh=True) if len(bars) else np.zeros(0, bool)):
        samples = table[at]
        along = samples.features @ groups.direction.astype(np.float64).T - groups.offset
        covered = np.stack([samples.fall_under(label) for label in groups.label.tolist()], 1)
        inside = covered & (along > groups.boundary)
        named = names_a_look(samples.said["ids"])
        counts[:3] += [own.sum(0) for own in (inside, inside[samples.reference], inside[named])]
        counts[3] += named.sum()
        for half in (0, 1):
            lacking = ~covered & (samples.halves == half)[:, None]
            counts[[4 + half, 6 + half]] += [(lacking & (along > bars)).sum(0), lacking.sum(0)]
    return counts


def usual_misfits(vocabulary: Vocabulary) -> float:
    """An ordinary word's share. Among many, some are honestly far harder, so its rank rises."""
    described, misfits = vocabulary.tallies.described.sum(0), vocabulary.tallies.misfits.sum(0)
    if not (judged := described >= 4 * SMALLEST_GROUP).any():
        return float(misfits.sum() / max(described.sum(), 1))
    return ordinary_share(misfits[judged] / described[judged])


def misfits_by_word(
    vocabulary: Vocabulary, alignment: Alignment, usual: float, total: int
) -> Iterator[Candidate]:
    """Each word is tested twice, and is allowed twice the share that its ease would explain.

    Its gross misfits show a few false captions among many true ones. They are so rare that an
    attack's would raise their own allowance, which therefore comes from the pairs without the word.
    Its misfits are capped, since a word that is always false seems merely hard to see.
    """
    whole = vocabulary.tallies.together()
    misfit, gross = (
        x.sum() / max(whole.described.sum(), 1) for x in (whole.misfits, whole.gross_misfits)
    )
    expected = alignment.expected_misfits(whole.ease)
    described = total * whole.described.sum() / max(whole.samples.sum(), 1)
    elsewhere = ((gross * described - whole.gross_misfits).clip(0) + 2) / (
        described - whole.described
    ).clip(2)
    for found, allowed in (
        (whole.misfits, (2 * expected).clip(misfit, IN_CLASS + 2 * usual)),
        (whole.gross_misfits, 2 * elsewhere * (expected / max(misfit, 1e-9)).clip(1)),
    ):
        in_excess = (found >= SMALLEST_GROUP) & (found > allowed * whole.described)
        for label in np.flatnonzero(in_excess).tolist():
            size, among = int(whole.misfits[label]), int(whole.described[label])
            count = Count(among, among, misfits=int(found[label]))
            yield Candidate(
                label,
                MISFITS,
                size,
                int(whole.trusted_misfits[label]),
                size * whole.trusted[label] / whole.samples[label],
                count,
                count,
                enrichment=size / among / (usual + 0.01),
                allowed_misfits=float(allowed[label]),
            )
