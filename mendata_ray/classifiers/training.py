"""Training a classifier: for victims, for attackers' surrogates, and on the reference."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Architecture, Classifier, has_bfloat16


@dataclass(frozen=True)
class Labelled:
    """Images as (n, 3, height, width) bytes, with labels from 0 to `classes` − 1."""

    images: Tensor
    labels: Tensor
    classes: int

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return type(self)(self.images[rows], self.labels[rows], self.classes)

    def replacing(self, rows: Tensor, images: Tensor, labels: Tensor | None = None) -> "Labelled":
        changed = Labelled(self.images.clone(), self.labels.clone(), self.classes)
        changed.images[rows] = to_bytes(images).cpu()
        if labels is not None:
            changed.labels[rows] = labels
        return changed


def to_bytes(images: Tensor) -> Tensor:
    return images.detach().float().round().clamp(0, 255).byte()


@dataclass(frozen=True)
class Recipe:
    """`resnet18` follows the paper. The others take one short cycle, to be quick on a CPU."""

    architecture: Architecture = "small"
    epochs: int = 12
    batch: int = 128
    device: str = "cpu"
    compile: bool = False

    def rate(self, progress: float) -> float:
        """The learning rate after this share of training."""
        if self.architecture == "resnet18":
            return 0.1 * 0.1 ** sum(progress >= drop for drop in (3 / 8, 5 / 8, 7 / 8))
        if progress < 0.2:
            return 0.06 * (0.05 + 0.95 * progress / 0.2)
        return 0.03 * (1 + math.cos(math.pi * (progress - 0.2) / 0.8))


class Trainer:
    """A model, its optimiser and its schedule, for loops that differ from the plain `train`."""

    def __init__(self, recipe: Recipe, data: Labelled, seed: int, decay_all: bool = True) -> None:
        """Without `decay_all`, biases and batch norm have no weight decay."""
        self.recipe = recipe
        self.random = torch.Generator().manual_seed(seed)
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            self.model = Classifier(recipe.architecture, data.classes, data.images)
        self.model.to(recipe.device)
        weights = list(self.model.parameters())
        groups = [
            {"params": [w for w in weights if w.ndim > 1], "weight_decay": 5e-4},
            {"params": [w for w in weights if w.ndim == 1], "weight_decay": 5e-4 * decay_all},
        ]
        self.optimiser: torch.optim.Optimizer
        self.optimiser = torch.optim.SGD(
            groups, 0.1, momentum=0.9, nesterov=True, fused=self.model.mean.is_cuda
        )
        self._body_of: Callable[[Tensor, bool], Tensor] = self.model.body_of
        if recipe.compile:  # at this size, a GPU mostly waits for Python to launch its kernels
            self._body_of = torch.compile(self._body_of, mode="reduce-overhead", dynamic=False)

    def batches(self, data: Labelled, epoch: int) -> Iterator[tuple[Tensor, Tensor]]:
        """One shuffled pass, in training mode, with the learning rate set for each batch."""
        self.model.train()
        count = math.ceil(len(data) / self.recipe.batch)
        order = torch.randperm(len(data), generator=self.random)
        for index, rows in enumerate(order.tensor_split(count)):
            rate = self.recipe.rate((epoch + index / count) / self.recipe.epochs)
            for group in self.optimiser.param_groups:
                group["lr"] = rate
            yield data.images[rows].to(self.recipe.device), data.labels[rows].to(self.recipe.device)
        self.model.eval()

    def step(self, loss: Tensor) -> None:
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()

    def epoch(self, data: Labelled, epoch: int) -> None:
        in_bfloat16 = has_bfloat16(self.model.mean)
        for images, labels in self.batches(data, epoch):
            features = self._body_of(self.model.prepared(images, self.random), in_bfloat16)
            self.step(F.cross_entropy(self.model.head(features), labels))


def train(recipe: Recipe, data: Labelled, seed: int) -> Classifier:
    trainer = Trainer(recipe, data, seed)
    for epoch in range(recipe.epochs):
        trainer.epoch(data, epoch)
    return trainer.model


@torch.no_grad()
def infer(network: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    return torch.cat([network(batch).cpu() for batch in images.split(250)])


def percent_as(model: Classifier, images: Tensor, labels: Tensor | int) -> float:
    return 100 * (infer(model, images).argmax(1) == labels).float().mean().item()
