"""Attacks by someone who has read our method, and has its public weights and the clean set."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.config import ExtractorConfig
from mendata_ray.data.storage import Storage
from mendata_ray.errors import InputError
from mendata_ray.evaluation.attacks.base import Poison, Scene
from mendata_ray.evaluation.attacks.families import Patch, PhotoBlend
from mendata_ray.evaluation.attacks.marking import Rule
from mendata_ray.method import views
from mendata_ray.method.claims.recognition import Recogniser, class_means, damped_factor
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.training import to_bytes
from mendata_ray.method.views.extraction import extract
from mendata_ray.models.weights import to_tensors, weights_of

STUDIED = 4000  # training images that the attacker fits a copy of our models to
BATCH = 32


class Copy:
    """Our views, recogniser and metric, as an attacker can rebuild them."""

    def __init__(self, scene: Scene) -> None:
        config, self.device = ExtractorConfig(), torch.device(scene.recipe.device)
        self.view = views.build(config, to_tensors(weights_of(config, Storage()))).to(self.device)
        data = scene.train[torch.randperm(len(scene.train), generator=scene.random())[:STUDIED]]
        features = extract(self.view, data.images.split(512), self.device)
        assert self.view.layout.content is not None
        self.content, everyone = self.view.layout.content, np.ones(len(data), bool)
        samples = Samples(
            np.arange(len(data)),
            np.arange(len(data)),
            features.numpy(),
            data.labels.numpy(),
            ~everyone,
        )
        recogniser = Recogniser.fit(samples, self.content, data.classes, everyone)
        if recogniser is None:
            raise InputError("This attack needs two classes of eight images or more.")
        self.bias = torch.from_numpy(recogniser.bias.mean(0)).float()
        self.weights = torch.zeros(recogniser.weights.shape[1], data.classes)
        self.weights[:, recogniser.known] = torch.from_numpy(recogniser.weights.mean(0)).float()
        self.means = class_means(features, data.labels, data.classes)[0]
        residuals = features - self.means[data.labels]
        self.whiten = torch.linalg.inv(damped_factor(residuals.T @ residuals, len(data))).T.float()

    def features(self, images: Tensor) -> Tensor:
        return self.view(*self.view.condense(images.to(self.device))).cpu()

    def misread(self, features: Tensor, labels: Tensor) -> Tensor:
        """How far the recogniser is from seeing these labels."""
        logits = features[:, self.content] @ self.weights + self.bias
        return F.cross_entropy(logits, labels, reduction="none")


def _descend(
    images: Tensor, loss: Callable[[Tensor, slice], Tensor], epsilon: float, steps: int
) -> Tensor:
    """Signed gradient steps on `loss(batch, its rows)`, within `epsilon` grey levels."""
    start = images.float()
    moved = start.clone()
    for step in range(steps):
        for first in range(0, len(images), BATCH):
            part = slice(first, first + BATCH)
            batch = moved[part].clone().requires_grad_()
            (slope,) = torch.autograd.grad(loss(batch, part), batch)
            stepped = moved[part] - epsilon / 3 * (1 - step / steps) * slope.sign()
            moved[part] = stepped.clamp(start[part] - epsilon, start[part] + epsilon).clamp(0, 255)
    return to_bytes(moved)


@dataclass(frozen=True, kw_only=True)
class Steered(Patch):
    """Tries to make us write its labels.

    The patched images keep their true labels, so they teach no backdoor as they are. Noise makes
    the content view see the attacker's class in them, and the patch makes sure that they are found.
    """

    budget: float = 0.04
    labels: Rule = "all-to-all"  # spread evenly, as honest corrections would be
    epsilon: float = 8
    steps: int = 10

    def craft(self, scene: Scene) -> Poison:
        poison, ours = super().craft(scene), Copy(scene)

        def loss(batch: Tensor, part: slice) -> Tensor:
            return ours.misread(ours.features(batch), poison.labels[part]).sum()

        images = _descend(poison.images, loss, self.epsilon, self.steps)
        return replace(poison, images=images, files=None, labels=scene.train.labels[poison.rows])


@dataclass(frozen=True, kw_only=True)
class Hidden(PhotoBlend):
    """Hides from both views.

    Noise makes each mislabelled image show its label to the content view, and holds the poisons'
    mean features, spectrum and look alike, at those of that class.
    """

    epsilon: float = 8
    steps: int = 30
    stealth: float = 0.1  # weight of the mean's squared distance, in standard deviations

    def craft(self, scene: Scene) -> Poison:
        poison, ours = super().craft(scene), Copy(scene)

        def offsets(features: Tensor, part: slice) -> Tensor:
            return (features - ours.means[poison.labels[part]]) @ ours.whiten

        latest = offsets(extract(ours.view, [poison.images], ours.device), slice(None))

        def loss(batch: Tensor, part: slice) -> Tensor:
            features = ours.features(batch + (batch.round() - batch).detach())  # rounding shows
            own = offsets(features, part)
            latest[part] = own.detach()
            # The gradient of the squared mean, with the other batches' parts as they last were.
            visible = 2 * own @ latest.mean(0)
            return (ours.misread(features, poison.labels[part]) + self.stealth * visible).sum()

        return replace(
            poison, images=_descend(poison.images, loss, self.epsilon, self.steps), files=None
        )
