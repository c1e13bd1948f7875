"""CBD (Zhang et al., 2023): a model stopped early has learnt shortcuts; learn the rest."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.parametrizations import spectral_norm

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, Trainer
from mendata_ray.evaluation.defences.base import Defence, Split


def sample_weights(shortcut_loss: Tensor, own_loss: Tensor) -> Tensor:
    """Low where the shortcut model does well and this one does not. Their mean is 1."""
    weights = (shortcut_loss / (shortcut_loss + own_loss + 1e-8)).detach()
    return weights / weights.mean().clamp(min=1e-8)


class Dependence(nn.Module):
    """How much better a critic scores true pairs of two models' features than mismatched ones."""

    def __init__(self, width: int) -> None:
        super().__init__()
        first = spectral_norm(nn.Linear(2 * width, width))
        second = spectral_norm(nn.Linear(width, 1))
        self.critic = nn.Sequential(first, nn.LeakyReLU(), nn.Dropout(0.2), second)

    def forward(self, r: Tensor, z: Tensor) -> Tensor:
        paired, mismatched = (self.critic(torch.cat([r, x], 1)).mean() for x in (z, z.roll(1, 0)))
        return 0.01 * (paired - mismatched)


@dataclass(frozen=True, kw_only=True)
class Cbd(Defence):
    """Both models follow the victim's recipe, so that the comparison is of defences alone."""

    shortcut_share: float = 5 / 40  # of the victim's epochs
    independence: bool = False  # off in the authors' code too

    def train(self, split: Split, recipe: Recipe, seed: int) -> Classifier:
        data, early = split.data, Trainer(recipe, split.data, seed + 2**20)
        for epoch in range(max(1, round(self.shortcut_share * recipe.epochs))):
            early.epoch(data, epoch)
        shortcut, trainer = early.model.requires_grad_(False), Trainer(recipe, data, seed)
        torch.manual_seed(seed)  # for the dependence critic's start and dropout
        dependence = Dependence(shortcut.head.in_features).to(recipe.device)
        adversary = torch.optim.Adam(dependence.parameters(), 0.2, maximize=True)
        for epoch in range(recipe.epochs):
            if self.independence:
                adversary.param_groups[0]["lr"] = 0.2 * 0.1 ** (5 * epoch // recipe.epochs)
                _strengthen(dependence, adversary, shortcut, trainer, data, epoch)
            for images, labels in trainer.batches(data, epoch):
                images = trainer.model.augment(images.float(), trainer.random)
                r, z = shortcut.features(images), trainer.model.features(images)
                own = F.cross_entropy(trainer.model.head(z), labels, reduction="none")
                easy = F.cross_entropy(shortcut.head(r), labels, reduction="none")
                loss = (sample_weights(easy, own) * own).mean()
                trainer.step(loss + dependence(r, z) if self.independence else loss)
        return trainer.model


def _strengthen(
    dependence: Dependence,
    adversary: torch.optim.Optimizer,
    shortcut: Classifier,
    trainer: Trainer,
    data: Labelled,
    epoch: int,
) -> None:
    for images, _ in trainer.batches(data, epoch):
        with torch.no_grad():
            r, z = shortcut.features(images), trainer.model.features(images)
        adversary.zero_grad()
        dependence(r, z).backward()
        adversary.step()
