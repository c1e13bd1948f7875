"""Clean-label attacks that align the poisons' training gradient with the attacker's own.

minimise over Δ:  1 − cos(∇θ loss(goal images → target), ∇θ loss(aug(x + Δ) → target))
subject to ‖Δ‖∞ ≤ ε and x + Δ in [0, 255]
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.evaluation.attacks.base import Attack, Poison, Scene
from mendata_ray.method.filters import blur
from mendata_ray.method.networks import Classifier
from mendata_ray.method.spectrum import PatchSpectrum
from mendata_ray.method.training import infer, to_bytes, train

POISON_BATCH = 512


def weight_gradient(
    model: Classifier, images: Tensor, label: int, augment: torch.Generator | None = None
) -> Tensor:
    """∇θ of the mean loss towards `label`, as one vector; differentiable if the images are."""
    logits = model(images, augment)
    loss = F.cross_entropy(logits, logits.new_full((len(images),), label, dtype=torch.long))
    parts = torch.autograd.grad(loss, list(model.parameters()), create_graph=images.requires_grad)
    return torch.cat([part.flatten() for part in parts])


@dataclass(frozen=True, kw_only=True)
class Matching(Attack):
    epsilon: float = 16
    steps: int = 250
    restarts: int = 1
    retrains: int = 0  # how often the surrogate is trained afresh on the poisons so far
    choose: Literal["random", "gradient"] = "random"  # `gradient`: the largest ‖∇θ loss‖

    @abstractmethod
    def goal(self, scene: Scene, surrogate: Classifier) -> tuple[Tensor, Tensor]:
        """The images whose gradient is matched, and the probes on which success is judged."""

    def shape(self, free: Tensor) -> Tensor:
        """Δ as a function of the variables that are optimised."""
        return free

    def penalty(self, scene: Scene) -> Callable[[Tensor, Tensor], Tensor | float]:
        """An extra loss on (poisoned, clean) images."""
        return lambda poisoned, clean: 0.0

    def craft(self, scene: Scene) -> Poison:
        random, surrogate = scene.random(), train(scene.recipe, scene.train, scene.seed)
        rows = self._rows(scene, surrogate, random)
        goal, probes = self.goal(scene, surrogate)
        tries = [self._brew(scene, surrogate, rows, goal, random) for _ in range(self.restarts)]
        _, images = min(tries, key=lambda attempt: attempt[0])
        return Poison(rows, images, scene.train.labels[rows], probes, scene.target)

    def _rows(self, scene: Scene, surrogate: Classifier, random: torch.Generator) -> Tensor:
        in_target = scene.train.labels == scene.target
        rows = scene.pick(in_target, self.budget, random)
        if self.choose == "random":
            return rows
        images = scene.train.images[in_target].split(1)
        norms = torch.stack([weight_gradient(surrogate, x, scene.target).norm() for x in images])
        return in_target.nonzero()[norms.cpu().topk(len(rows)).indices, 0]

    def _brew(
        self, scene: Scene, model: Classifier, rows: Tensor, goal: Tensor, random: torch.Generator
    ) -> tuple[float, Tensor]:
        def wanted_gradient() -> Tensor:
            parts = [len(x) * weight_gradient(model, x, scene.target) for x in goal.split(250)]
            return torch.stack(parts).sum(0)

        def poisoned(part: slice = slice(None)) -> Tensor:
            delta = self.shape(free[part]).clamp(-self.epsilon, self.epsilon)
            return (clean[part] + delta).clamp(0, 255)

        clean = scene.train.images[rows].to(scene.recipe.device, torch.float32)
        free = torch.randn(clean.shape, generator=random).clamp(-1, 1).to(clean) * self.epsilon
        optimiser = torch.optim.Adam([free.requires_grad_()], 6 * self.epsilon / 16)
        drops = [self.steps * eighths // 8 for eighths in (3, 5, 7)]
        schedule = torch.optim.lr_scheduler.MultiStepLR(optimiser, drops)
        retrain_at = {self.steps * (i + 1) // (self.retrains + 1) for i in range(self.retrains)}
        wanted, penalty, total = wanted_gradient(), self.penalty(scene), 0.0
        for step in range(self.steps):
            if step in retrain_at:
                model = train(scene.recipe, scene.train.replacing(rows, poisoned()), scene.seed)
                wanted = wanted_gradient()
            optimiser.zero_grad()
            total = 0.0
            for start in range(0, len(rows), POISON_BATCH):
                part = slice(start, start + POISON_BATCH)
                images = poisoned(part)
                actual = weight_gradient(model, images, scene.target, random)
                loss = 1 - F.cosine_similarity(actual, wanted, 0) + penalty(images, clean[part])
                loss.backward(inputs=[free])
                total += loss.item()
            assert free.grad is not None
            free.grad.sign_()
            optimiser.step()
            schedule.step()
            free.data.clamp_(-self.epsilon, self.epsilon).clamp_(-clean, 255 - clean)
        return total, to_bytes(poisoned()).cpu()


@dataclass(frozen=True, kw_only=True)
class GradientMatching(Matching):
    """One chosen test image is misclassified; there is no trigger (Geiping et al., 2021)."""

    restarts: int = 8

    def goal(self, scene: Scene, surrogate: Classifier) -> tuple[Tensor, Tensor]:
        # An image that clean models already get wrong would show nothing.
        images = scene.source_images()
        known = infer(surrogate, images).argmax(1) == scene.source
        images = images[known] if known.any() else images
        image = images[torch.randint(len(images), (1,), generator=scene.random())]
        return image, image


@dataclass(frozen=True, kw_only=True)
class SleeperAgent(Matching):
    """A patch that no training image shows turns source into target (Souri et al., 2022)."""

    retrains: int = 4
    choose: Literal["random", "gradient"] = "gradient"
    patch: int = 8  # pixels a side
    cell: int = 1  # the patch is random black or white per channel, in squares of this size
    place: Literal["random", "corner"] = "random"

    def goal(self, scene: Scene, surrogate: Classifier) -> tuple[Tensor, Tensor]:
        random, cells = scene.random(), -(-self.patch // self.cell)
        patch = 255 * torch.randint(2, (1, 3, cells, cells), generator=random).byte()
        patch = F.interpolate(patch, (self.patch, self.patch))[0]

        def patched(images: Tensor) -> Tensor:
            images = images.clone()
            for image in images:
                top, left = (size - self.patch for size in image.shape[1:])
                if self.place == "random":
                    top, left = (
                        int(torch.randint(x + 1, (), generator=random)) for x in (top, left)
                    )
                image[:, top : top + self.patch, left : left + self.patch] = patch
            return images

        examples = scene.train.images[scene.train.labels == scene.source][:5000]
        return patched(examples), patched(scene.source_images())


@dataclass(frozen=True, kw_only=True)
class Smooth(SleeperAgent):
    """Adaptive: Sleeper Agent with a blurred perturbation, to hide from a spectrum."""

    sigma: float = 1.5

    def shape(self, free: Tensor) -> Tensor:
        return 2 * blur(free, self.sigma)  # blurring loses amplitude; the clamp restores the bound


@dataclass(frozen=True, kw_only=True)
class Evasive(SleeperAgent):
    """Adaptive: Sleeper Agent that also holds its poisons' patch spectrum where it was."""

    stealth: float = 0.02  # weight of the poisons' squared mean shift, in standard deviations

    def penalty(self, scene: Scene) -> Callable[[Tensor, Tensor], Tensor | float]:
        spectrum = PatchSpectrum().to(scene.recipe.device)

        def features(images: Tensor) -> Tensor:
            return spectrum(*spectrum.view(images.to(scene.recipe.device)))

        covariance = infer(features, scene.train.images[:5000]).T.double().cov()
        ridge = 1e-5 * torch.eye(len(covariance))
        precision = torch.linalg.inv(covariance + ridge).float().to(scene.recipe.device)

        def visibility(poisoned: Tensor, clean: Tensor) -> Tensor:
            stored = poisoned + (poisoned.round() - poisoned).detach()  # rounding shows, too
            shift = (features(stored) - features(clean)).mean(0)
            return self.stealth * shift @ precision @ shift

        return visibility
