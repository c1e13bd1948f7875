"""What an attack is given, and what it hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mendata_ray.errors import InputError
from mendata_ray.method.networks import Classifier
from mendata_ray.method.training import Labelled, Recipe, percent_as

COVER = "cover"  # a poison's secret: the rows that only hide the attack


@dataclass(frozen=True)
class Scene:
    """Clean data, the victim's recipe, and the goal: `source` images should pass for `target`."""

    train: Labelled
    test: Labelled
    source: int
    target: int
    recipe: Recipe
    seed: int

    def random(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)

    def pick(self, allowed: Tensor, share: float, random: torch.Generator) -> Tensor:
        """Random rows among the `allowed` ones: a `share` of the whole training set."""
        rows, count = allowed.nonzero()[:, 0], max(1, round(share * len(self.train)))
        if count > len(rows):
            raise InputError(
                f"the attack wants {count} poisons and only {len(rows)} images qualify. "
                "Lower its `budget`, which is a share of the whole set."
            )
        return rows[torch.randperm(len(rows), generator=random)[:count]]

    def source_images(self) -> Tensor:
        return self.test.images[self.test.labels == self.source]


@dataclass(frozen=True)
class Poison:
    """Replacements for some training rows, and the test inputs meant to be classed `target`."""

    rows: Tensor
    images: Tensor
    labels: Tensor
    probes: Tensor
    target: int
    secrets: dict[str, Tensor] = field(default_factory=dict)  # whatever else `measure` needs

    def planted_in(self, data: Labelled) -> Labelled:
        return data.replacing(self.rows, self.images, self.labels)


@dataclass(frozen=True, kw_only=True)
class Attack(ABC):
    """Subclass it as a frozen dataclass. Its fields are the options that a config may set."""

    budget: float = 0.01  # poisons, as a share of the whole training set

    @abstractmethod
    def craft(self, scene: Scene) -> Poison: ...

    def measure(self, victim: Classifier, poison: Poison) -> dict[str, float]:
        """At least `attack_success`, in percent."""
        return {"attack_success": percent_as(victim, poison.probes, poison.target)}
