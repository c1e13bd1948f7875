"""Friendly Noise (Liu et al., 2022): as much noise as a model's output will not notice.

minimise  KL(g(x) ‖ g(clip(x + ē))) − μ · mean(ē²),   ē = e clamped to ±α, pixels in [0, 1]

The published step overshoots on the small victim, so smaller ones are tried on the first batch.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Recipe, Trainer, to_bytes
from mendata_ray.evaluation.defences.base import Defence, Split

BATCH = 128  # both terms are means, so the step depends on it
RATES = (100, 30, 10, 3, 1)  # the published one is for ResNet-18, and overshoots on a small victim
WARM_UP = 5 / 40  # of the training, before the noise is made


@dataclass(frozen=True, kw_only=True)
class _Noise(Defence):
    alpha: float = 16  # grey levels
    mu: float = 1
    steps: int = 30
    lr: float | None = None  # by default that of RATES which ends lowest on the first batch
    needs_classes = True

    def noised(self, model: Classifier, images: Tensor, random: torch.Generator) -> Tensor:
        def final_loss(rate: float) -> float:
            return self._batch(model, batches[0], rate, torch.Generator().manual_seed(0))[1]

        model, batches = model.eval(), images.split(BATCH)
        rate = self.lr or min(RATES, key=final_loss)
        return torch.cat([self._batch(model, batch, rate, random)[0] for batch in batches])

    def _batch(
        self, model: Classifier, images: Tensor, rate: float, random: torch.Generator
    ) -> tuple[Tensor, float]:
        """The noised images, and their loss."""

        def loss() -> Tensor:
            bounded = noise.clamp(-bound, bound)
            actual = model((images + 255 * bounded).clamp(0, 255)).log_softmax(1)
            drift = F.kl_div(actual, wanted, reduction="batchmean", log_target=True)
            return drift - self.mu * bounded.square().mean()

        images, bound = images.to(model.mean), self.alpha / 255
        with torch.no_grad():
            wanted = model(images).log_softmax(1)
        noise = ((2 * torch.rand(images.shape, generator=random) - 1) * 8 / 255).to(images)
        optimiser = torch.optim.SGD([noise.requires_grad_()], rate, 0.9, nesterov=True)
        drops = [self.steps // 2, self.steps * 7 // 10]
        schedule = torch.optim.lr_scheduler.MultiStepLR(optimiser, drops)
        for _ in range(self.steps):
            optimiser.zero_grad()
            loss().backward(inputs=[noise])
            optimiser.step()
            schedule.step()
        return to_bytes(images + 255 * noise.clamp(-bound, bound)).cpu(), loss().item()


def _warm_up(recipe: Recipe) -> int:
    return max(1, round(WARM_UP * recipe.epochs))


@dataclass(frozen=True, kw_only=True)
class Friendly(_Noise):
    """The paper's Frien(α): the fixed noise alone, on the untrusted part."""

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        trainer = Trainer(recipe, split.data, seed)
        for epoch in range(_warm_up(recipe)):
            trainer.epoch(split.data, epoch)
        images = self.noised(trainer.model, split.untrusted().images, trainer.random)
        return split.with_untrusted(images)


@dataclass(frozen=True, kw_only=True)
class FriendlyB(_Noise):
    """Friendly noise from the warm-up on, and fresh ±`bernoulli` noise on every draw."""

    bernoulli: float = 16

    def train(self, split: Split, recipe: Recipe, seed: int) -> Classifier:
        data = split.data
        trainer = Trainer(recipe, data, seed, decay_all=False)
        for epoch in range(recipe.epochs):
            if epoch == _warm_up(recipe):
                noised = self.noised(trainer.model, data.images, trainer.random)
                data = data.replacing(torch.arange(len(data)), noised)
            for images, labels in trainer.batches(data, epoch):
                logits = trainer.model(self.shaken(images, trainer.random), trainer.random)
                trainer.step(F.cross_entropy(logits, labels))
        return trainer.model

    def shaken(self, images: Tensor, random: torch.Generator) -> Tensor:
        signs = 2 * torch.randint(2, images.shape, generator=random, dtype=torch.int8) - 1
        return images + float(self.bernoulli) * signs.to(images.device)
