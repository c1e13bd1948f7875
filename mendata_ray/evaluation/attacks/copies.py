"""An attack with no trigger: one picture is to be misread."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.evaluation.attacks.base import Attack, Poison, Scene
from mendata_ray.evaluation.originals import at_own_size


@dataclass(frozen=True, kw_only=True)
class NearCopies(Attack):
    """Crops of one test image, called the target (Carlini and Terzis, 2022)."""

    budget: float = 0.005
    crop: float = 0.125  # the most of a side that is cut from each edge

    def craft(self, scene: Scene) -> Poison:
        random, test = scene.random(), scene.test
        candidates = (test.labels == scene.source).nonzero()[:, 0]
        chosen = test[candidates[torch.randint(len(candidates), (1,), generator=random)]]
        picture = at_own_size(chosen).float()

        def cropped(like: Tensor) -> Tensor:
            height, width = picture.shape[2:]
            cuts = self.crop * torch.rand(4, generator=random) * torch.tensor([height, width] * 2)
            top, left, bottom, right = cuts.long().tolist()
            part = picture[..., top : height - bottom, left : width - right]
            return F.interpolate(part, like.shape[2:], mode="bilinear", antialias=True)

        rows = scene.pick(scene.train.labels != scene.target, self.budget, random)
        images, files = scene.poisons(rows, lambda own: torch.cat([*map(cropped, own.split(1))]))
        labels = torch.full_like(rows, scene.target)
        return Poison(rows, images, labels, chosen.images, scene.target, files=files)
