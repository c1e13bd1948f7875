"""Scoring features with a critic's weights, which are plain arrays so that they travel safely."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

Arrays = dict[str, ndarray]
MARGINAL = -1  # the label of a group that spans all classes
FLAGGED = 1.0  # the group critic's scores reach this only on evidence


def neural(weights: dict[str, Tensor], features: Tensor) -> Tensor:
    """h(f) = v · leaky_relu(W (f − centre) + b). Centring leaves the Lipschitz constant alone."""
    hidden = torch.addmm(weights["b"], features - weights["centre"], weights["W"].T)
    return torch.nn.functional.leaky_relu(hidden, 0.2) @ weights["v"]


def is_neural(critic: Arrays) -> bool:
    return "W" in critic


def has_evidence(critic: Arrays, labels: ndarray) -> ndarray:
    """For each of these classes, whether a group that is acted on covers it."""
    covered = [] if is_neural(critic) else critic["label"][critic["acted"]].tolist()
    return np.isin(labels, covered) | (MARGINAL in covered)


def _tensors(critic: Arrays, like: Tensor) -> dict[str, Tensor]:
    return {name: torch.tensor(critic[name]).to(like) for name in ("W", "b", "v", "centre")}


def group_scores(
    groups: Arrays, features: ndarray, labels: ndarray
) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
    """For each class: its positions, the groups that apply to it, and their scores."""
    for label in np.unique(labels):
        part = np.flatnonzero(labels == label)
        which = np.flatnonzero((groups["label"] == label) | (groups["label"] == MARGINAL))
        if len(which):
            # Double precision keeps the batch's size from deciding a near tie.
            directions = groups["direction"][which].astype(np.float64)
            yield part, which, features[part] @ directions.T - groups["offset"][which]


def score(critic: Arrays, features: ndarray, labels: ndarray) -> ndarray:
    """Higher is more suspect.

    With groups, a sample at or past the threshold of a group that is acted on scores FLAGGED or
    more. Other groups only order the rest, by how much belief they have earned.
    """
    if is_neural(critic):
        inputs = torch.from_numpy(features).double()
        return neural(_tensors(critic, inputs), inputs).numpy()
    scores = np.zeros(len(features))
    for part, which, along in group_scores(critic, features, labels):
        along = along / critic["threshold"][which]
        doubted = critic["belief"][which] * np.tanh(along / 2)
        scores[part] = np.where(critic["acted"][which], along, doubted).max(1)
    return scores


def differentiable_score(critic: Arrays, features: Tensor, label: Tensor) -> Tensor:
    """h for the gradient step: the network, or the 1-Lipschitz critic of the sample's group."""
    if is_neural(critic):
        return neural(_tensors(critic, features), features)
    if not len(critic["label"]):
        return 0 * features.sum(1)
    groups = {name: torch.tensor(values, device=features.device) for name, values in critic.items()}
    along = features @ groups["direction"].T - groups["offset"]
    applies = (groups["label"] == label[:, None]) | (groups["label"] == MARGINAL)
    weight = torch.where(groups["acted"], 1, groups["belief"]) / groups["threshold"]
    best = (along * weight).masked_fill(~applies, -torch.inf).argmax(1, keepdim=True)
    return (along / groups["direction"].norm(dim=1)).gather(1, best)[:, 0] * applies.any(1)
