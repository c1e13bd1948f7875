"""ASD (Gao et al., 2023): each epoch, trust the labels of some samples and train with MixMatch."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, Trainer, infer
from mendata_ray.evaluation.defences.base import Defence, Split

BATCH = 64
SEEDS = 10  # trusted samples per class
PUBLISHED_EPOCHS = 120
TEMPERATURE, MIX, UNLABELLED_WEIGHT = 0.5, 0.75, 15


def symmetric_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """SCE = 0.1 · CE + reverse CE, with ln 0 taken as ln 1e-4."""
    entropy = F.cross_entropy(logits, labels, reduction="none")
    return 0.1 * entropy - math.log(1e-4) * (1 - torch.exp(-entropy))


def lowest(losses: Tensor, count: int, among: Tensor | None = None) -> Tensor:
    rows = losses.argsort(stable=True)
    rows = rows if among is None else rows[among[rows]]
    return torch.zeros(len(losses), dtype=torch.bool).index_fill_(0, rows[:count], True)


@dataclass(frozen=True, kw_only=True)
class Asd(Defence):
    """The three stages keep their shares of the schedule when `epochs` and `steps` shrink."""

    epochs: int = PUBLISHED_EPOCHS
    steps: int = 1024  # per epoch
    lr: float = 0.002

    def train(self, split: Split, recipe: Recipe, seed: int) -> Classifier:
        data, trainer = split.data, Trainer(recipe, split.data, seed)
        trainer.optimiser = torch.optim.Adam(trainer.model.parameters(), self.lr)
        mixing, order = np.random.default_rng(seed), torch.rand(len(data), generator=trainer.random)
        seeds = torch.zeros(len(data), dtype=torch.bool)
        for label in range(data.classes):
            seeds |= lowest(order, SEEDS, split.reference & (data.labels == label))
        for epoch in range(self.epochs):
            pool = self.labelled_pool(trainer, data, seeds, epoch / self.epochs)
            labelled, unlabelled = data[pool], data[~pool] if not pool.all() else data
            trainer.model.train()
            for step in range(self.steps):
                weight = UNLABELLED_WEIGHT * (epoch + step / self.steps) / self.epochs
                share = mixing.beta(MIX, MIX)
                trainer.step(
                    mixmatch_loss(trainer, labelled, unlabelled, max(share, 1 - share), weight)
                )
            trainer.model.eval()
        return trainer.model

    def labelled_pool(
        self, trainer: Trainer, data: Labelled, seeds: Tensor, progress: float
    ) -> Tensor:
        losses = symmetric_loss(infer(trainer.model.eval(), data.images), data.labels)
        if progress < 1 / 2:  # grow each class from its trusted seeds
            extra = SEEDS * int(progress * PUBLISHED_EPOCHS / 5)
            extra = min(extra, len(data) // data.classes // 2)
            classes = (~seeds & (data.labels == label) for label in range(data.classes))
            return torch.stack([seeds, *(lowest(losses, extra, rows) for rows in classes)]).any(0)
        if progress >= 3 / 4:  # poison is what a supervised copy learns fastest
            learner = _after_one_epoch(trainer, data)
            losses = losses - symmetric_loss(infer(learner, data.images), data.labels)
        return lowest(losses, len(data) // 2)


def _after_one_epoch(trainer: Trainer, data: Labelled) -> Classifier:
    """A copy whose last two stages and classifier have seen all the labels once."""
    learner = copy.deepcopy(trainer.model).train().requires_grad_(False)
    late = [*learner.body[-4:].parameters(), *learner.head.parameters()]
    optimiser = torch.optim.Adam([weight.requires_grad_() for weight in late], 0.015)
    for rows in torch.randperm(len(data), generator=trainer.random).tensor_split(
        -(-len(data) // 128)
    ):
        logits = learner(data.images[rows], trainer.random)
        optimiser.zero_grad()
        F.cross_entropy(logits, data.labels[rows].to(logits.device)).backward()
        optimiser.step()
    return learner.eval()


def mixmatch_loss(
    trainer: Trainer, labelled: Labelled, unlabelled: Labelled, share: float, weight: float
) -> Tensor:
    model, random = trainer.model, trainer.random
    known, unknown = (
        part[torch.randint(len(part), (BATCH,), generator=random)]
        for part in (labelled, unlabelled)
    )
    views = [
        model.augment(x.to(model.mean), random)
        for x in (known.images, unknown.images, unknown.images)
    ]
    with torch.no_grad():
        guess = sum(model(view).softmax(1) for view in views[1:]) ** (1 / TEMPERATURE)
        guess = F.normalize(torch.as_tensor(guess), p=1, dim=1)
    inputs = torch.cat(views)
    targets = torch.cat([F.one_hot(known.labels, labelled.classes).to(guess), guess, guess])
    partner = torch.randperm(len(inputs), generator=random)
    inputs, targets = (x[partner].lerp(x, share) for x in (inputs, targets))
    logits = model(inputs)  # in one batch, so that batch norm sees both kinds
    supervised = F.cross_entropy(logits[:BATCH], targets[:BATCH])
    return supervised + weight * F.mse_loss(logits[BATCH:].softmax(1), targets[BATCH:])
