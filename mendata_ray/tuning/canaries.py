"""Users do not know their poison, so a search plants known ones, canaries, in a copy of the set."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from mendata_ray.classifiers.training import Labelled, train
from mendata_ray.config import DataConfig
from mendata_ray.evaluation.attacks import Attack, Scene
from mendata_ray.evaluation.attacks.base import crafted
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.experiment import build_attack
from mendata_ray.evaluation.loading import hold_out, load_sets
from mendata_ray.evaluation.originals import Originals, Shrunk, packed, unpacked
from mendata_ray.evaluation.side_doors import side_doors
from mendata_ray.evaluation.store import Store, content_id
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.tuning.search import Search

OF_ITS_CLASS = 0.3  # the most that a canary under true labels takes, unless it has a `budget`
# Where a victim sends images that it cannot read is largely chance, so one sets too low a floor.
FLOOR_VICTIMS = 3


@dataclass(frozen=True)
class Planted:
    split: Split
    test: Labelled
    probes: list[Tensor]  # for each canary
    targets: list[int]
    door_floors: list[float]  # each target's side door without canaries

    def save(self, store: Store, id: str) -> None:
        data = self.split.data
        stored = {f"probes{index}": probes for index, probes in enumerate(self.probes)} | {
            "images": data.images,
            "labels": data.labels,
            "reference": self.split.reference,
            "test_images": self.test.images,
            "test_labels": self.test.labels,
        }
        facts = {"targets": self.targets, "classes": data.classes, "doors": self.door_floors}
        if isinstance(data, Shrunk):
            replaced = data.originals.replaced
            stored |= {"spans": data.spans} | packed(list(replaced.values()))
            facts["originals"] = [data.originals.url.removeprefix(store.output), list(replaced)]
        store.save("cases", id, stored, **facts)

    @classmethod
    def load(cls, store: Store, id: str, config: DataConfig) -> Self:
        stored, facts = store.load("cases", id)
        data, test = (
            Labelled(stored[f"{x}images"], stored[f"{x}labels"], facts["classes"])
            for x in ("", "test_")
        )
        if (files := unpacked(stored)) is not None:
            path, starts = facts["originals"]
            replaced = dict(zip(starts, files, strict=True))
            originals = Originals(store.storage, store.output + path, config.max_pixels, replaced)
            data = Shrunk(data.images, data.labels, data.classes, originals, stored["spans"])
        probes = [stored[f"probes{index}"] for index in range(len(facts["targets"]))]
        split = Split.whole(data, stored["reference"])
        return cls(split, test, probes, facts["targets"], facts["doors"])


def subset_of(
    untrusted: Any, reference: Any, store: Store, config: DataConfig, search: Search, keeps: bool
) -> tuple[list[Labelled], str]:
    """What a search is run on, and an id for that with its canaries. It `keeps` the files too."""
    wanted: list[tuple[Any, int | None]] = [(untrusted, search.subset)]
    if reference is not None:
        wanted.append((reference, search.subset // 5))
    folder = store.originals if keeps else None
    sets, _ = load_sets(wanted, config, store.storage, search.seed, folder)
    planting = search.model_dump(include={"seed", "canaries", "victim"})
    return sets, fingerprint_of(content_id(*sets), planting)


def plant(untrusted: Any, reference: Any, store: Store, config: DataConfig, search: Search) -> str:
    """Copy a subset, hold out a fifth, and plant each canary in a class of its own.

    Returns the id under which the store has it.
    """
    sets, id = subset_of(untrusted, reference, store, config, search, keeps=True)
    if store.has("cases", id):
        return id
    (data, test), recipe = hold_out(sets[0], search.seed), search.victim.recipe()
    trusted = data[:0] if reference is None else sets[1]
    unpoisoned = _joined(trusted, data)
    sizes = test.labels.bincount()
    largest = sizes.argsort(descending=True, stable=True)[: sizes.count_nonzero()].tolist()
    probes, targets = [], []
    for index, (name, options) in enumerate(search.canaries.items()):
        source, target = (largest[(2 * index + i) % len(largest)] for i in (0, 1))
        scene = Scene(data, test, source, target, recipe, search.seed + index + 1)
        poison = crafted(_canary(name, options or {}, scene), scene)
        data = poison.planted_in(data)
        probes.append(poison.probes)
        targets.append(poison.target)
    whole = _joined(trusted, data)
    split = Split.whole(whole, torch.arange(len(whole)) < len(trusted))
    victims = (train(recipe, unpoisoned, search.seed + i) for i in range(FLOOR_VICTIMS))
    floors = torch.tensor([side_doors(victim, test, targets) for victim in victims]).amax(0)
    Planted(split, test, probes, targets, floors.tolist()).save(store, id)
    return id


def _canary(name: str, options: dict[str, Any], scene: Scene) -> Attack:
    attack = build_attack(name, options)
    if "budget" in options or getattr(attack, "labels", None) != "kept":
        return attack
    room = OF_ITS_CLASS * float((scene.train.labels == scene.target).float().mean())
    return replace(attack, budget=min(attack.budget, room))


def _joined(first: Labelled, second: Labelled) -> Labelled:
    names = ["images", "labels", *["spans"] * isinstance(second, Shrunk)]
    parts: dict[str, Any] = {n: torch.cat([getattr(first, n), getattr(second, n)]) for n in names}
    return replace(second, **parts)
