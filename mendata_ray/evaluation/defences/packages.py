"""Detectors that a user can install, called as they are. Each leaves out what it flags."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from mendata_ray.classifiers.training import Labelled, Recipe, infer, train
from mendata_ray.errors import InputError, require
from mendata_ray.evaluation.defences.base import Defence, Split
from mendata_ray.method.samples.whitening import class_means

CLUSTERED_DIMENSIONS = 10


def _features(data: Labelled, recipe: Recipe, seed: int) -> Tensor:
    """What a victim of `data` makes of it, in the layer before the logits, as both papers mean."""
    return infer(train(recipe, data, seed).features, data.images)


def _for_art(features: Tensor, data: Labelled) -> tuple[Any, np.ndarray, np.ndarray]:
    """ART reads the last layer of a classifier, so it gets one that passes `features` through."""
    from art.estimators.classification import PyTorchClassifier

    classifier = PyTorchClassifier(
        nn.Sequential(nn.Identity()),
        nn.CrossEntropyLoss(),
        tuple(features.shape[1:]),
        data.classes,
        device_type="cpu",
    )
    return classifier, features.numpy(), np.eye(data.classes, dtype=np.uint8)[data.labels]


@dataclass(frozen=True, kw_only=True)
class SpectralSignatures(Defence):
    """Tran, Li and Madry, 2018. Every class loses 1.5 × `expected` of its images."""

    expected: float = 0.15  # poisons, as a share of their class
    # The paper scores a sample's distance from its class's mean. ART scores that from zero, and so
    # spares poisons that lie on zero's side.
    centred: bool = False
    needs_classes = True

    def __post_init__(self) -> None:
        require("rivals", "art")

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        from art.defences.detector.poison import SpectralSignatureDefense

        data = split.data
        features = _features(data, recipe, seed)
        if self.centred:
            means, _ = class_means(features, data.labels, data.classes)
            features = features - means[data.labels]
        detector = SpectralSignatureDefense(*_for_art(features, data), self.expected)
        return split.keeping(torch.tensor(detector.detect_poison()[1]).bool())


@dataclass(frozen=True, kw_only=True)
class ActivationClustering(Defence):
    """Chen et al., 2018. Each class is split in two, and a small part is taken for poison."""

    largest: float = 0.35  # share of its class; a larger part is honest
    reduce: Literal["PCA", "FastICA"] = "PCA"  # ART's choice; the paper's is the other
    needs_classes = True

    def __post_init__(self) -> None:
        require("rivals", "art")

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        from art.defences.detector.poison import ActivationDefence

        data = split.data
        if data.labels.bincount(minlength=data.classes).min() < CLUSTERED_DIMENSIONS:
            raise InputError(
                f"`activation-clustering` needs {CLUSTERED_DIMENSIONS} training images of every "
                "class. Raise `subset.train`, or leave that defence out."
            )
        detector = ActivationDefence(*_for_art(_features(data, recipe, seed), data))
        np.random.seed(seed)  # its k-means takes no seed of its own
        _, clean = detector.detect_poison(
            nb_dims=CLUSTERED_DIMENSIONS, reduce=self.reduce, cluster_analysis="smaller"
        )
        # This is ART's own `relative-size` analysis, which fails with numpy 2.2 and later.
        smaller = ~torch.tensor(clean).bool()
        shares = data.labels.bincount(smaller.float()) / data.labels.bincount()
        return split.keeping(~smaller | (shares[data.labels] >= self.largest))


@dataclass(frozen=True, kw_only=True)
class Cleanlab(Defence):
    """Northcutt, Jiang and Chuang, 2021. Each label is judged by a victim that did not see it."""

    folds: Literal[2, 3, 4, 5, 10] = 3
    needs_classes = True

    def __post_init__(self) -> None:
        require("rivals", "cleanlab")

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        from cleanlab.filter import find_label_issues

        data = split.data
        order = torch.randperm(len(data), generator=torch.Generator().manual_seed(seed))
        probabilities = torch.empty(len(data), data.classes)
        for held in (order % self.folds == fold for fold in range(self.folds)):
            victim = train(recipe, data[~held], seed)
            probabilities[held] = infer(victim, data.images[held]).softmax(1)
        flagged = find_label_issues(data.labels.numpy(), probabilities.numpy(), n_jobs=1)
        return split.keeping(~torch.from_numpy(flagged))
