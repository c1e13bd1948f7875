"""Choosing a reference from the untrusted set itself, for users who have none."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.config import DetectorConfig
from mendata_ray.method.samples.table import uniform

DISTANCES = 2**24  # held at a time


def votes(features: Tensor, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """For each sample, the votes of its k nearest (itself too) for its label and the best other."""
    k, classes = min(k, len(features)), int(labels.max()) + 1
    features = features - features.mean(0)
    norms = features.square().sum(1)
    own, rival = [], []
    for rows in torch.arange(len(features)).split(max(1, DISTANCES // len(features))):
        distances = torch.addmm(norms, features[rows], features.T, alpha=-2)
        nearest = labels[distances.topk(k, largest=False, sorted=False).indices]
        tally = torch.zeros(len(rows), classes).scatter_add_(1, nearest, torch.ones(nearest.shape))
        own.append(tally.gather(1, labels[rows, None])[:, 0])
        rival.append(tally.scatter(1, labels[rows, None], 0).amax(1))
    return torch.cat(own), torch.cat(rival)


def deep_knn(features: Tensor, labels: Tensor, k: int | None = None) -> Tensor:
    """Whether each sample's label wins its vote; a tie counts as a win (Peri et al., 2020)."""
    own, rival = votes(features, labels, k or _class_size(labels))
    return own >= rival


def knn_kappa(features: Tensor, labels: Tensor, kappa: Tensor, k: int | None = None) -> Tensor:
    """The `kappa[c]` samples of each class c with the most votes for it; ties go to the earlier."""
    own, _ = votes(features, labels, k or _class_size(labels))
    order = own.argsort(descending=True, stable=True)
    picked = torch.zeros(len(labels), dtype=torch.bool)
    for label in labels.unique():
        picked[order[labels[order] == label][: kappa[label]]] = True
    return picked


def _class_size(labels: Tensor) -> int:
    return len(labels) // len(labels.unique())


def random_share(rows: ndarray, share: float, seed: int) -> ndarray:
    return uniform(rows, "reference", seed) < share


def by_neighbours(features: ndarray, labels: ndarray, config: DetectorConfig) -> ndarray:
    x, y = torch.from_numpy(features), torch.from_numpy(labels).long()
    if config.method == "deep-knn":
        return deep_knn(x, y, config.k).numpy()
    sizes = y.bincount()
    kappa = torch.full_like(sizes, config.kappa) if config.kappa else (config.share * sizes).ceil()
    return np.asarray(knn_kappa(x, y, kappa.long(), config.k))
