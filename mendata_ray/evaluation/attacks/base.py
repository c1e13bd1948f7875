"""What an attack is given, and what it hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, percent_as, to_bytes
from mendata_ray.errors import InputError
from mendata_ray.evaluation.originals import Change, Shrunk, enlarged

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

    @property
    def size(self) -> tuple[int, int]:
        """Of the images that the victim sees."""
        return self.train.images.shape[2], self.train.images.shape[3]

    def poisons(self, rows: Tensor, mark: Change) -> tuple[Tensor, list[bytes] | None]:
        """These training images, marked at their own size: as a victim sees them, and as files."""
        data = self.train[rows]
        if not isinstance(data, Shrunk):
            return to_bytes(mark(data.images.float())), None
        files = list(data.edited([mark] * len(data)))
        return torch.stack(list(map(data.small_copy, files))), files

    def probes(self, mark: Change) -> Tensor:
        """The source class's test images, marked likewise."""
        data = self.test[self.test.labels == self.source]
        if not isinstance(data, Shrunk):
            return to_bytes(mark(data.images.float()))
        return torch.stack(list(map(data.small_copy, data.edited([mark] * len(data)))))


@dataclass(frozen=True)
class Poison:
    """Replacements for some training rows, and the test inputs meant to be classed `target`."""

    rows: Tensor
    images: Tensor
    labels: Tensor
    probes: Tensor
    target: int
    secrets: dict[str, Tensor] = field(default_factory=dict)  # whatever else `measure` needs
    files: list[bytes] | None = None  # what `images` are small copies of

    def planted_in(self, data: Labelled) -> Labelled:
        planted = data.replacing(self.rows, self.images, self.labels)
        if self.files is None or not isinstance(data, Shrunk):
            return planted
        data = replace(data, images=planted.images, labels=planted.labels)
        return data.with_files(self.rows, self.files)


@dataclass(frozen=True, kw_only=True)
class Attack(ABC):
    """Subclass it as a frozen dataclass. Its fields are the options that a config may set."""

    budget: float = 0.01  # poisons, as a share of the whole training set
    needs_classes = False  # if so, it cannot attack a set of captions

    @abstractmethod
    def craft(self, scene: Scene) -> Poison: ...

    def measure(self, victim: Classifier, poison: Poison) -> dict[str, float]:
        """At least `attack_success`, in percent."""
        return {"attack_success": percent_as(victim, poison.probes, poison.target)}


def crafted(attack: Attack, scene: Scene) -> Poison:
    """If the attack changed only small copies, its changes are enlarged and made to the files."""
    poison = attack.craft(scene)
    clean = scene.train[poison.rows]
    if poison.files is not None or not isinstance(clean, Shrunk):
        return poison

    def moved(change: Tensor, image: Tensor) -> Tensor:
        return image + enlarged(change[None], image)

    changes = poison.images.float().cpu() - clean.images
    files = list(clean.edited([partial(moved, change) for change in changes]))
    return replace(poison, images=torch.stack(list(map(clean.small_copy, files))), files=files)
