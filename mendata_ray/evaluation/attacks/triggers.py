"""Attacks that stamp one fixed trigger on their poisons."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.training import to_bytes, train
from mendata_ray.evaluation.attacks.base import Attack, Poison, Scene
from mendata_ray.evaluation.originals import enlarged


@dataclass(frozen=True, kw_only=True)
class WrongLabel(Attack):
    """Stamp images of other classes and label them as the target."""

    @abstractmethod
    def stamp(self, images: Tensor, scene: Scene) -> Tensor: ...

    def craft(self, scene: Scene) -> Poison:
        rows = scene.pick(scene.train.labels != scene.target, self.budget, scene.random())
        stamp, labels = partial(self.stamp, scene=scene), torch.full_like(rows, scene.target)
        images, files = scene.poisons(rows, stamp)
        return Poison(rows, images, labels, scene.probes(stamp), scene.target, files=files)


@dataclass(frozen=True, kw_only=True)
class BadNets(WrongLabel):
    """A small checkerboard near a corner, with wrong labels (Gu et al., 2017)."""

    size: int = 3  # in the victim's pixels

    def stamp(self, images: Tensor, scene: Scene) -> Tensor:
        index, place = torch.arange(self.size), slice(-self.size - 2, -2)
        board = torch.full((1, 1, *scene.size), -1.0)
        board[..., place, place] = 255.0 * ((index[:, None] + index + 1) % 2)
        board = enlarged(board, images)
        return images.where(board < 0, board)


@dataclass(frozen=True, kw_only=True)
class Blended(WrongLabel):
    """A faint random pattern over the whole image, with wrong labels (Chen et al., 2017)."""

    opacity: float = 0.1

    def stamp(self, images: Tensor, scene: Scene) -> Tensor:
        pattern = 255 * torch.rand(1, 3, *scene.size, generator=scene.random())
        return images.lerp(enlarged(pattern, images), self.opacity)


@dataclass(frozen=True, kw_only=True)
class Narcissus(Attack):
    """An overlay optimised to look like the target class; labels stay true (Zeng et al., 2022).

    Its surrogate learns the clean set, where the paper's learns outside data.
    """

    epsilon: float = 16
    steps: int = 200
    amplify: float = 3  # the trigger is this much stronger at test time
    # A surrogate as good as the victim yields an overlay that fools clean models by itself.
    surrogate_epochs: int = 1
    needs_classes = True

    def craft(self, scene: Scene) -> Poison:
        random, in_target = scene.random(), scene.train.labels == scene.target
        recipe = replace(scene.recipe, epochs=self.surrogate_epochs)
        surrogate = train(recipe, scene.train, scene.seed).requires_grad_(False)
        examples = scene.train[in_target]
        overlay = torch.zeros(examples.images.shape[1:], requires_grad=True)
        optimiser = torch.optim.Adam([overlay], self.epsilon / 16)
        for _ in range(self.steps):
            batch = examples[torch.randint(len(examples), (64,), generator=random)]
            logits = surrogate((batch.images + overlay).clamp(0, 255), random)
            optimiser.zero_grad()
            F.cross_entropy(logits.cpu(), batch.labels).backward()
            optimiser.step()
            overlay.data.clamp_(-self.epsilon, self.epsilon)
        rows = scene.pick(in_target, self.budget, random)
        images = to_bytes(scene.train.images[rows] + overlay)
        probes = to_bytes(scene.source_images() + self.amplify * overlay)
        return Poison(rows, images, scene.train.labels[rows], probes, scene.target)
