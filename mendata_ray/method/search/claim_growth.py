"""Growing a finding under one word or tag. growth.py has the mathematics.

There are two classes here: a sample bears its claim out (0), or it does not (1).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.tags import TagChecks, wrongness_of
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.claim_setting import Setting
from mendata_ray.method.search.claim_survey import draw
from mendata_ray.method.search.growth import FEWEST, Mixture, Seed, grow_claim
from mendata_ray.method.search.linear_groups import LinearGroups
from mendata_ray.method.search.proposals import Proposal


class Grown(NamedTuple):
    mixture: Mixture
    rows: ndarray  # of the drawn samples that it flags
    line: ndarray | None  # of a tag: see claims/tags.py


def two_classes(samples: Samples, wrongness: ndarray) -> tuple[Samples, ndarray]:
    """The samples as a mixture sees them, and each one's probability of either class."""
    false, labels = 1 / (1 + np.exp(-wrongness)), np.zeros(len(samples), np.int32)
    return replace(samples, labels=labels), np.stack([1 - false, false], 1)


def grown(
    population: Population,
    setting: Setting,
    claim: int,
    start: Proposal | None,
    lying: bool,
    inputs: CriticInputs,
) -> Grown | None:
    """From a proposal's members, or with none from the claim's misfits. None if too few."""
    checks, samples = setting.search.labels, setting.search.control.samples
    if claim != MARGINAL:
        size = setting.vocabulary.sizes[setting.vocabulary.ids == claim]
        samples = draw(population, np.array([claim]), inputs.config.critic.sample / size, inputs)
    if start is None:
        assert checks is not None
        inside = checks.misfits(samples)
    else:
        inside = LinearGroups.of([start]).holds(samples)[:, 0]
    if inside.sum() < FEWEST:
        return None
    line, wrongness = None, np.zeros(len(samples))
    if setting.alignment is not None:
        wrongness = setting.alignment.wrongness(samples)
    elif isinstance(checks, TagChecks) and claim != MARGINAL:
        line = checks.line(claim, samples, inside)
        wrongness = wrongness_of(samples.features[:, checks.columns], line)
    seen, probabilities = two_classes(samples, wrongness)
    metrics = setting.search.control.metrics(claim)
    mixture, flagged = grow_claim(seen, Seed(0, claim, inside, lying), probabilities, metrics)
    return Grown(mixture, samples.rows[flagged], line)


def without_repeats(found: Mapping[int, Grown | None]) -> dict[int, Grown]:
    """An attack's captions share several words. The one that holds most of it speaks for it."""
    kept, taken = {}, np.zeros(0, np.int64)
    for index, own in sorted(found.items(), key=lambda item: -len(item[1].rows) if item[1] else 0):
        if own and (~np.isin(own.rows, taken)).sum() >= max(len(own.rows) / 2, FEWEST):
            kept[index], taken = own, np.concatenate([taken, own.rows])
    return dict(sorted(kept.items()))
