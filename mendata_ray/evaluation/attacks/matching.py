"""Clean-label attacks that align the poisons' training gradient with the attacker's own.

minimise over Δ:  1 − cos(∇θ loss(goal images → target), ∇θ loss(aug(x + Δ) → target))
subject to ‖Δ‖∞ ≤ ε and x + Δ in [0, 255]
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Trainer, infer, percent_as, to_bytes, train
from mendata_ray.evaluation.attacks.base import Attack, Poison, Scene
from mendata_ray.method.imaging import blur
from mendata_ray.method.views.spectrum import PatchSpectrum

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
    """The defaults are the published ones, for ResNet-18.

    Poisons matched to one finished small network do not carry over to another. With `trajectory`,
    the surrogate trains for that many epochs and the steps cycle through its state after each.
    A step is 3/8 ε however many poisons there are, where the papers' shrinks below 512 of them.
    """

    epsilon: float = 16
    steps: int = 250
    restarts: int = 1
    retrains: int = 0  # how often the surrogate is trained afresh on the poisons so far
    trajectory: int = 0
    choose: Literal["random", "gradient"] = "random"  # `gradient`: the largest ‖∇θ loss‖
    needs_classes = True

    @abstractmethod
    def goal(self, scene: Scene, surrogate: Classifier) -> tuple[Tensor, Tensor]:
        """The images whose gradient is matched, and the probes on which success is judged."""

    def wanted_gradient(self, scene: Scene, goal: Tensor, model: Classifier) -> Tensor:
        parts = [len(x) * weight_gradient(model, x, scene.target) for x in goal.split(250)]
        return torch.stack(parts).sum(0)

    def shape(self, free: Tensor) -> Tensor:
        """Δ as a function of the variables that are optimised."""
        return free

    def penalty(self, scene: Scene) -> Callable[[Tensor, Tensor], Tensor | float]:
        """An extra loss on (poisoned, clean) images."""
        return lambda poisoned, clean: 0.0

    def craft(self, scene: Scene) -> Poison:
        random, models = scene.random(), self._surrogates(scene, scene.train, scene.seed)
        rows = self._rows(scene, models[-1], random)
        goal, probes = self.goal(scene, models[-1])
        tries = [self._brew(scene, models, rows, goal, random) for _ in range(self.restarts)]
        _, images = min(tries, key=lambda attempt: attempt[0])
        return Poison(rows, images, scene.train.labels[rows], probes, scene.target)

    def _surrogates(self, scene: Scene, data: Labelled, seed: int) -> list[Classifier]:
        if not self.trajectory:
            return [train(scene.recipe, data, seed)]
        trainer, states = Trainer(replace(scene.recipe, epochs=self.trajectory), data, seed), []
        for epoch in range(self.trajectory):
            trainer.epoch(data, epoch)
            states.append(copy.deepcopy(trainer.model))
        return states

    def _rows(self, scene: Scene, surrogate: Classifier, random: torch.Generator) -> Tensor:
        in_target = scene.train.labels == scene.target
        rows = scene.pick(in_target, self.budget, random)
        if self.choose == "random":
            return rows
        images = scene.train.images[in_target].split(1)
        norms = torch.stack([weight_gradient(surrogate, x, scene.target).norm() for x in images])
        return in_target.nonzero()[norms.cpu().topk(len(rows)).indices, 0]

    def _brew(
        self,
        scene: Scene,
        models: list[Classifier],
        rows: Tensor,
        goal: Tensor,
        random: torch.Generator,
    ) -> tuple[float, Tensor]:
        def poisoned(part: slice = slice(None)) -> Tensor:
            delta = self.shape(free[part]).clamp(-self.epsilon, self.epsilon)
            return (clean[part] + delta).clamp(0, 255)

        wanted_gradient = partial(self.wanted_gradient, scene, goal)
        clean = scene.train.images[rows].to(scene.recipe.device, torch.float32)
        free = torch.randn(clean.shape, generator=random).clamp(-1, 1).to(clean) * self.epsilon
        rate, drops = 6 * self.epsilon / 16, [self.steps * eighths // 8 for eighths in (3, 5, 7)]
        if self.trajectory:  # the model changes at every step, so there is nothing to anneal into
            free, rate, drops = torch.zeros_like(clean), rate / 2, []
        optimiser = torch.optim.Adam([free.requires_grad_()], rate)
        schedule = torch.optim.lr_scheduler.MultiStepLR(optimiser, drops)
        retrain_at = {self.steps * (i + 1) // (self.retrains + 1) for i in range(self.retrains)}
        wanted, penalty, total = list(map(wanted_gradient, models)), self.penalty(scene), 0.0
        for step in range(self.steps):
            if step in retrain_at:
                data = scene.train.replacing(rows, poisoned())
                models = self._surrogates(scene, data, scene.seed + step + 1)
                wanted = list(map(wanted_gradient, models))
            optimiser.zero_grad()
            turn, total = step % len(models), 0.0
            for start in range(0, len(rows), POISON_BATCH):
                part = slice(start, start + POISON_BATCH)
                images = poisoned(part)
                actual = weight_gradient(models[turn], images, scene.target, random)
                mismatch = 1 - F.cosine_similarity(actual, wanted[turn], 0)
                loss = mismatch + penalty(images, clean[part])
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
    runner_up: bool = False  # aim at an image whose second most likely class is the target

    def goal(self, scene: Scene, surrogate: Classifier) -> tuple[Tensor, Tensor]:
        # An image that clean models already get wrong would show nothing.
        images = scene.source_images()
        first, second = infer(surrogate, images).topk(2).indices.T
        known = (first == scene.source) & ((second == scene.target) | (not self.runner_up))
        images = images[known] if known.any() else images
        image = images[torch.randint(len(images), (1,), generator=scene.random())]
        return image, image


@dataclass(frozen=True, kw_only=True)
class FocusedMatching(GradientMatching):
    """Gradient Matching on what sets the chosen image apart, for victims that cannot memorise.

    Most of its gradient is one that any image of the two classes would have, and the clean images
    push that part straight back. So it is projected out: g − Gᵀ (G Gᵀ + ridge)⁻¹ G g.
    """

    restarts: int = 1
    ordinary: int = 60  # the rows of G
    ensemble: int = 1  # surrogates

    def _surrogates(self, scene: Scene, data: Labelled, seed: int) -> list[Classifier]:
        one = super()._surrogates
        each = (one(scene, data, seed + 7919 * member) for member in range(self.ensemble))
        return [state for states in zip(*each, strict=True) for state in states]

    def wanted_gradient(self, scene: Scene, goal: Tensor, model: Classifier) -> Tensor:
        random, labels = scene.random(), scene.train.labels
        shifted = torch.cat([model.prepared(goal, random) for _ in range(16)])
        wanted = weight_gradient(model, shifted, scene.target)
        images = scene.train.images[(labels == scene.source) | (labels == scene.target)]
        pairs = images[torch.randint(len(images), (self.ordinary, 2), generator=random)]
        usual = torch.stack([weight_gradient(model, pair, scene.target) for pair in pairs])
        gram = usual @ usual.T
        gram.diagonal().add_(gram.diagonal().mean() / 100)
        return wanted - usual.T @ torch.linalg.solve(gram, usual @ wanted)


@dataclass(frozen=True, kw_only=True)
class SleeperAgent(Matching):
    """A patch that no training image shows turns source into target (Souri et al., 2022).

    Ours has random colours. The small victim often ignores it unless it has 12 px and one place.
    """

    retrains: int = 4
    choose: Literal["random", "gradient"] = "gradient"
    patch: int = 8  # pixels a side
    cell: int = 1  # the patch is random black or white per channel, in squares of this size
    place: Literal["random", "corner"] = "random"
    drafts: int = 1  # patches to draw. The one that misleads a clean model least is used

    def goal(self, scene: Scene, surrogate: Classifier) -> tuple[Tensor, Tensor]:
        random, cells = scene.random(), -(-self.patch // self.cell)
        patches = 255 * torch.randint(2, (self.drafts, 3, cells, cells), generator=random).byte()
        examples = scene.train.images[scene.train.labels == scene.source][:5000]

        def patched(images: Tensor, patch: Tensor) -> Tensor:
            images = images.clone()
            for image in images:
                corner = [size - self.patch for size in image.shape[1:]]
                if self.place == "random":
                    corner = [int(torch.randint(x + 1, (), generator=random)) for x in corner]
                image[:, corner[0] :, corner[1] :][:, : self.patch, : self.patch] = patch
            return images

        def still_right(patch: Tensor) -> float:
            return percent_as(surrogate, patched(examples[:100], patch), scene.source)

        patch = max(F.interpolate(patches, (self.patch, self.patch)), key=still_right)
        return patched(examples, patch), patched(scene.source_images(), patch)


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
            return spectrum(*spectrum.condense(images.to(scene.recipe.device)))

        covariance = infer(features, scene.train.images[:5000]).T.double().cov()
        ridge = 1e-5 * torch.eye(len(covariance))
        precision = torch.linalg.inv(covariance + ridge).float().to(scene.recipe.device)

        def visibility(poisoned: Tensor, clean: Tensor) -> Tensor:
            stored = poisoned + (poisoned.round() - poisoned).detach()  # rounding shows, too
            shift = (features(stored) - features(clean)).mean(0)
            return self.stealth * shift @ precision @ shift

        return visibility
