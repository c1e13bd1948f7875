"""Users do not know their poison, so a search plants known ones, canaries, in a copy of the set."""

from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, Self

import torch
from torch import Tensor

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, percent_as, train
from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.evaluation.attacks import Poison, Scene
from mendata_ray.evaluation.attacks.base import crafted
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.experiment import build_attack
from mendata_ray.evaluation.loading import hold_out, load_sets
from mendata_ray.evaluation.originals import Originals, Shrunk, packed, unpacked
from mendata_ray.evaluation.side_doors import side_doors
from mendata_ray.evaluation.store import Store, content_id
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.tuning.search import Search
from mendata_ray.version import build_id

VICTIMS = 3  # for any figure that a decision rests on, since one victim's is largely chance
WORKS = 30  # points of success above the floor, from which a canary is worth measuring
STRENGTHS = (1, 2, 4)  # multiples of its usual budget, which a weak canary is given in turn
# The share of its class that a canary under true labels may take: at first, and when strengthened.
OF_ITS_CLASS, MOST_OF_ITS_CLASS = 0.3, 0.5


@dataclass(frozen=True)
class Planted:
    split: Split
    test: Labelled
    probes: list[Tensor]  # for each canary that works
    targets: list[int]
    door_floors: list[float]  # each target's side door without canaries
    # By name: each canary's `budget`, `floor` and undefended `success`, and whether it `works`.
    checks: dict[str, dict[str, float]] = field(default_factory=dict)

    def save(self, store: Store, id: str) -> None:
        data = self.split.data
        stored = {f"probes{index}": probes for index, probes in enumerate(self.probes)} | {
            "images": data.images,
            "labels": data.labels,
            "reference": self.split.reference,
            "test_images": self.test.images,
            "test_labels": self.test.labels,
        }
        facts: dict[str, Any] = {
            "targets": self.targets,
            "classes": data.classes,
            "doors": self.door_floors,
            "checks": self.checks,
        }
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
        return cls(split, test, probes, facts["targets"], facts["doors"], facts["checks"])


def subset_of(
    untrusted: Any, reference: Any, store: Store, config: DataConfig, search: Search, keeps: bool
) -> tuple[list[Labelled], str]:
    """What a search is run on, and an id for that with its canaries. It `keeps` the files too."""
    wanted: list[tuple[Any, int | None]] = [(untrusted, search.subset)]
    if reference is not None:
        wanted.append((reference, search.subset // 5))
    folder = store.originals if keeps else None
    sets, _ = load_sets(wanted, config, store.storage, search.seed, folder)
    victim = {"network", "epochs", "batch"}  # the rest only makes it faster
    planting = search.model_dump(include={"seed": True, "canaries": True, "victim": victim})
    return sets, fingerprint_of(content_id(*sets), planting)


def plant(sets: list[Labelled], subset_id: str, store: Store, search: Search) -> str:
    """Hold out a fifth of the subset, and plant canaries that work in the rest.

    Returns the id under which the store has it.
    """
    if store.has("cases", id := fingerprint_of(subset_id, build_id())):
        return id
    clean, test = hold_out(sets[0], search.seed)
    trusted = sets[1] if sets[1:] else clean[:0]
    unharmed = _victims(_joined(trusted, clean), search)
    scenes, budgets = _scenes(clean, test, search), dict[str, float]()
    checks: dict[str, dict[str, float]] = {}
    for strength in STRENGTHS:
        weak = (name for name in scenes if not checks.get(name, {}).get("works"))
        stronger = {name: _budget(name, search, scenes[name], strength) for name in weak}
        if stronger.items() <= budgets.items():
            break
        budgets |= stronger
        data, poisons = _planted(scenes, budgets, search)
        whole = _joined(trusted, data)
        harmed = _victims(whole, search)
        checks = {
            name: {"budget": budgets[name]} | _check(poison, unharmed, harmed)
            for name, poison in poisons.items()
        }
    if not (working := [poisons[name] for name in checks if checks[name]["works"]]):
        raise InputError(
            f"No canary plants a backdoor in this set, so a search could not tell good settings "
            f"from bad ones. {' '.join(describe(*check) for check in checks.items())} Raise the "
            "search's `subset`, `victim.epochs` or a canary's `budget`, or name other `canaries`."
        )
    probes, targets = [own.probes for own in working], [own.target for own in working]
    floors = torch.tensor([side_doors(victim, test, targets) for victim in unharmed]).amax(0)
    split = Split.whole(whole, torch.arange(len(whole)) < len(trusted))
    Planted(split, test, probes, targets, floors.tolist(), checks).save(store, id)
    return id


def describe(name: str, check: dict[str, float]) -> str:
    return (
        f"On {check['budget']:.1%} of the images, `{name}` succeeded {check['success']:.0f}% of "
        f"the time, against {check['floor']:.0f}% without any poison."
    )


def _victims(data: Labelled, search: Search) -> list[Classifier]:
    return [train(search.victim.recipe(), data, search.seed + i) for i in range(VICTIMS)]


def _check(
    poison: Poison, unharmed: list[Classifier], harmed: list[Classifier]
) -> dict[str, float]:
    floor, success = (
        fmean(percent_as(victim, poison.probes, poison.target) for victim in victims)
        for victims in (unharmed, harmed)
    )
    return {"floor": floor, "success": success, "works": success >= floor + WORKS}


def _scenes(data: Labelled, test: Labelled, search: Search) -> dict[str, Scene]:
    """Each canary gets a source and a target of its own, among the largest classes."""
    sizes, scenes = test.labels.bincount(), {}
    largest = sizes.argsort(descending=True, stable=True)[: sizes.count_nonzero()].tolist()
    for index, name in enumerate(search.canaries):
        source, target = (largest[(2 * index + i) % len(largest)] for i in (0, 1))
        seed = search.seed + index + 1
        scenes[name] = Scene(data, test, source, target, search.victim.recipe(), seed)
    return scenes


def _budget(name: str, search: Search, scene: Scene, strength: int) -> float:
    """A budget that the user gave stands as it is."""
    options = search.canaries[name] or {}
    attack = build_attack(name, options)
    if "budget" in options and "canaries" in search.model_fields_set:
        return attack.budget
    if not attack.needs_classes and getattr(attack, "labels", None) != "kept":
        return strength * attack.budget
    its_class = float((scene.train.labels == scene.target).float().mean())
    usual = min(attack.budget, OF_ITS_CLASS * its_class)
    return min(strength * usual, MOST_OF_ITS_CLASS * its_class)


def _planted(
    scenes: dict[str, Scene], budgets: dict[str, float], search: Search
) -> tuple[Labelled, dict[str, Poison]]:
    data, poisons = next(iter(scenes.values())).train, {}
    for name, scene in scenes.items():
        attack = replace(build_attack(name, search.canaries[name]), budget=budgets[name])
        poisons[name] = crafted(attack, replace(scene, train=data))
        data = poisons[name].planted_in(data)
    return data, poisons


def _joined(first: Labelled, second: Labelled) -> Labelled:
    names = ["images", "labels", "spans"] if isinstance(second, Shrunk) else ["images", "labels"]
    parts: dict[str, Any] = {n: torch.cat([getattr(first, n), getattr(second, n)]) for n in names}
    return replace(second, **parts)
