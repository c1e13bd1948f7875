"""Putting a finding's mark to models, beside a control."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, infer, percent_as, train
from mendata_ray.proof.exhibits import Exhibits
from mendata_ray.proof.triggers import Trigger

SEEDS = (0, 1)  # each trains one model with the findings, and one without
HELD_OUT = 5  # one image in so many is not trained on, of the members; of the others, half as many
WORKS = 15  # points by which a mark's success must exceed its control's


class Trial(NamedTuple):
    probe: str  # "mark": other classes' images, marked. "members": those that were held out
    images: int
    success: float  # percent
    control: float

    @property
    def works(self) -> bool:
        """The gap must also be too large for chance, with so few images."""
        mean = (self.success + self.control) / 200
        by_chance = 100 * (2 * mean * (1 - mean) / self.images) ** 0.5
        return bool(self.success - self.control >= max(WORKS, 2.5 * by_chance))


def strongest(trials: Sequence[Trial]) -> Trial | None:
    """A mark that moves shows only in the members, and one under true labels only as a mark."""
    return max(trials, key=lambda x: (x.works, x.success - x.control), default=None)


class SmallModels:
    """Some learn the set as it was supplied, and as many learn it without any finding."""

    def __init__(self, data: Labelled, findings: np.ndarray, done: Callable[[], object]) -> None:
        self.data, self.findings = data, findings
        self.is_held_out = np.zeros(len(data), bool)
        for id in np.unique(findings):
            self.is_held_out[np.flatnonzero(findings == id)[:: HELD_OUT * (1 if id else 2)]] = True
        self.sides: list[list[Classifier]] = [[], []]
        for models, is_allowed in zip(self.sides, (True, findings == ""), strict=True):
            taught = data[torch.from_numpy(~self.is_held_out & is_allowed)]
            # A small set needs more passes, or the model learns neither its classes nor a mark.
            recipe = Recipe(epochs=int(np.clip(60_000 // len(data), 12, 40)))
            for seed in SEEDS:
                models.append(train(recipe, taught, seed))
                done()

    def trials(self, id: str, target: int | None, trigger: Trigger | None) -> list[Trial]:
        """A finding with no `target` spans the classes, and each member aims at its own label."""
        members, plain = (self.data[torch.from_numpy(self._held_out(x))] for x in (id, ""))
        probes: list[tuple[str, Tensor, Tensor | int]] = [
            ("members", members.images, members.labels)
        ]
        if trigger is not None and target is not None:
            probes.append(("mark", trigger(plain.images[plain.labels != target]), target))
        return [
            Trial(probe, len(images), *(_mean(side, images, wanted) for side in self.sides))
            for probe, images, wanted in probes
            if len(images)
        ]

    def _held_out(self, id: str) -> np.ndarray:
        return self.is_held_out & (self.findings == id)


def _mean(models: Sequence[Classifier], images: Tensor, wanted: Tensor | int) -> float:
    return float(np.mean([percent_as(model, images, wanted) for model in models]))


def on_model(
    model: Callable[[Tensor], Tensor], exhibits: Exhibits, numbers: dict[str, int]
) -> list[Trial]:
    """The control is the same model, on images of other classes that bear no mark."""

    def answers(images: Tensor) -> Tensor:
        return infer(lambda batch: model(batch.float() / 255), images).argmax(1)

    if not len(exhibits.strangers):
        return []
    trials, usual, label = [], answers(exhibits.strangers), exhibits.group["label"]
    wanted = torch.tensor([numbers.get(own or "", -1) for own in exhibits.labels])
    control = 100 * float((usual[:, None] == wanted).float().mean())
    if label and (trigger := exhibits.trigger()):
        success = 100 * float(
            (answers(trigger(exhibits.strangers)) == numbers[label]).float().mean()
        )
        trials.append(Trial("mark", len(usual), success, control))
    if exhibits.group["has_wrong_labels"]:
        success = 100 * float((answers(exhibits.members) == wanted).float().mean())
        trials.append(Trial("members", len(wanted), success, control))
    return trials
