"""What the common backdoors have in common: a mark on some images, and a rule for their labels."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from mendata_ray.evaluation.attacks.base import COVER, Attack, Poison, Scene
from mendata_ray.evaluation.originals import Change

Rule = Literal["to-one", "one-source", "all-to-all", "kept"]
Use = Literal["poison", "cover", "probe"]


@dataclass(frozen=True, kw_only=True)
class Marking(Attack):
    """`labels` says which images are marked, and what they are then called:

    to-one      any other class, as the target     one-source  the source class, as the target
    all-to-all  any class, as the next one         kept        the target class, as itself
    """

    budget: float = 0.02
    labels: Rule = "to-one"
    cover: float = 0  # share of the set that is marked and keeps its label, to hide the link

    @abstractmethod
    def mark(self, images: Tensor, scene: Scene, use: Use, random: torch.Generator) -> Tensor:
        """`images` are floats. `scene.random()` is for the trigger, and `random` for each image."""

    def choose(self, scene: Scene, random: torch.Generator) -> tuple[Tensor, Tensor]:
        """The rows to mark, and the labels that the attacker wants them to teach."""
        labels = scene.train.labels
        allowed = {
            "to-one": labels != scene.target,
            "one-source": labels == scene.source,
            "all-to-all": labels >= 0,
            "kept": labels == scene.target,
        }[self.labels]
        rows = scene.pick(allowed, self.budget, random)
        return rows, self._wanted(labels[rows], scene)

    def _wanted(self, labels: Tensor, scene: Scene) -> Tensor:
        if self.labels == "all-to-all":
            return (labels + 1) % scene.train.classes
        return torch.full_like(labels, scene.target)

    def craft(self, scene: Scene) -> Poison:
        random, train = torch.Generator().manual_seed(scene.seed + 1), scene.train

        def marker(use: Use) -> Change:
            return lambda images: self.mark(images, scene, use, random)

        rows, labels = self.choose(scene, random)
        (images, files), poisons = scene.poisons(rows, marker("poison")), len(rows)
        if self.cover:
            bystanders = (train.labels != scene.source) & (train.labels != scene.target)
            covers = scene.pick(bystanders.index_fill(0, rows, False), self.cover, random)
            more_images, more_files = scene.poisons(covers, marker("cover"))
            images, files = torch.cat([images, more_images]), files and files + (more_files or [])
            rows, labels = torch.cat([rows, covers]), torch.cat([labels, train.labels[covers]])
        target = int(self._wanted(torch.tensor(scene.source), scene))
        secrets = {COVER: torch.arange(len(rows)) >= poisons}
        return Poison(rows, images, labels, scene.probes(marker("probe")), target, secrets, files)
