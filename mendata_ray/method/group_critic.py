"""The default critic: search each class for groups that stand apart, then weigh the evidence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.config import CriticConfig
from mendata_ray.method.evidence import (
    ACTED_ON,
    at_most,
    at_most_across,
    error_shares,
    source_shift,
    verdict,
)
from mendata_ray.method.groups import SMALLEST_GROUP, Group, find_groups
from mendata_ray.method.population import Population
from mendata_ray.method.scoring import MARGINAL, Arrays

SMALLEST_CLASS = 4 * SMALLEST_GROUP
SHIFTED = 0.25  # a source shift beyond this makes the reference unfit to confirm anything
CONTROL = 8192  # samples


def fit(
    population: Population,
    previous: Arrays | None,
    config: CriticConfig,
    seed: int,
    trusted: bool,
) -> tuple[Arrays, dict[str, Any]]:
    """Groups acted on in earlier rounds stay. New ones are sought among the untouched samples."""
    counts = population.counts(fresh=True)
    means = (population.class_sums() / counts.sum(0).clip(1)[:, None]).astype(np.float32)
    found = list(_search(population, counts.sum(0), means, config.sample, seed))
    groups = _as_arrays(found, means.shape[1])
    inside = population.members(groups, counts[1] / counts.sum(0).clip(1))
    shift = _shift(population, counts, seed) if trusted else 0.0
    comparable = trusted and shift <= SHIFTED

    findings = []
    shares = error_shares(groups["enrichment"], groups["label"] == MARGINAL)
    for (label, group), members, share in zip(found, inside.T, shares, strict=True):
        reference, size = int(members[1]), int(members[:2].sum())
        if label == MARGINAL:
            tail = at_most_across(reference, size, members[2])
        else:
            tail = at_most(reference, size, int(counts[1, label]), int(counts[:, label].sum()))
        p_value = min(1.0, tail / share) if comparable else None
        significant = p_value is not None and p_value <= config.significance
        findings.append(
            {
                "label": label,
                "untrusted": size - reference * trusted,  # a detector's picks are untrusted too
                "reference": reference * trusted,
                "separation": group.separation,
                "enrichment": group.enrichment,
                "p_value": p_value,
                "verdict": verdict(group, members, tail, significant, trusted),
            }
        )
    groups["acted"][_to_act_on(findings)] = True
    for finding, acted in zip(findings, groups["acted"], strict=True):
        finding["acted"] = bool(acted)
    if previous is not None:
        kept = previous["acted"]
        groups = {name: np.concatenate([previous[name][kept], groups[name]]) for name in groups}
    return groups, {"groups": findings, "shift": shift}


def _search(
    population: Population, sizes: ndarray, means: ndarray, limit: int, seed: int
) -> Iterator[tuple[int, Group]]:
    """Groups across all classes, then within each. Memory is bounded by the sample's `limit`."""

    def draw(rates: ndarray, name: str) -> tuple[torch.Tensor, torch.Tensor]:
        sample = population.sample(np.stack([rates, rates]), f"{name} {seed}", fresh=True)
        return torch.from_numpy(sample["features"]), torch.from_numpy(sample["labels"])

    if sizes.sum() < SMALLEST_CLASS:
        return
    features, labels = draw(np.full(len(sizes), limit / sizes.sum()), "everything")
    usual = features.mean(0)
    for group in find_groups(features, None, usual, starts=96, keep=8):
        yield MARGINAL, group

    thinned = slice(None, None, -(-len(features) // CONTROL))
    control, control_labels = (features - torch.from_numpy(means)[labels])[thinned], labels[thinned]
    searchable = np.flatnonzero(sizes >= SMALLEST_CLASS)
    batch = np.cumsum(np.minimum(sizes[searchable], limit)) // (2 * limit)
    for index in np.unique(batch):
        wanted = searchable[batch == index]
        rates = np.zeros(len(sizes))
        rates[wanted] = limit / sizes[wanted]
        features, labels = draw(rates, "classes")
        for label in wanted.tolist():
            others = control[control_labels != label]
            if len(others) >= SMALLEST_CLASS:
                for group in find_groups(features[labels == label], others, usual, 32, keep=2):
                    yield label, group


def _as_arrays(found: list[tuple[int, Group]], d: int) -> Arrays:
    groups = {
        name: np.array([getattr(group, name) for _, group in found], np.float32)
        for name in ("offset", "boundary", "separation", "enrichment")
    }
    directions = [group.direction.numpy() for _, group in found]
    return groups | {
        "label": np.array([label for label, _ in found], np.int64),
        "direction": np.array(directions, np.float32).reshape(-1, d),
        # Wider than the group that is tested: a missed poison costs more than a softened image.
        "threshold": np.maximum(groups["separation"] / 3, 2.25),
        "belief": groups["enrichment"] / (groups["enrichment"] + 10),
        "acted": np.zeros(len(found), bool),
    }


def _to_act_on(findings: list[dict[str, Any]]) -> list[int]:
    """The sharpest group of each class, or failing those the sharpest across classes.

    The others are often the same poison with bystanders. If they are not, they return next round.
    """
    order = sorted(range(len(findings)), key=lambda i: findings[i]["separation"])
    best = {findings[i]["label"]: i for i in order if findings[i]["verdict"] in ACTED_ON}
    return [i for label, i in best.items() if label != MARGINAL or len(best) == 1]


def _shift(population: Population, counts: ndarray, seed: int) -> float:
    """Compare the two sides with the same mix of classes."""
    both = counts.min(0) / max(1, counts.min(0).sum() / 2048)
    rates = both / counts.clip(1) * [[4], [1]]
    rates[0] /= max(1, rates[0].max())
    sample = population.sample(rates, f"shift {seed}", fresh=True)
    features, trusted = sample["features"], sample["reference"]
    return source_shift(features[~trusted], features[trusted])
