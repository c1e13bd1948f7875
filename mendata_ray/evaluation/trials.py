"""The units of an evaluation. Each reads its inputs from the store and leaves its result there."""

import time
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, percent_as
from mendata_ray.config import load_config
from mendata_ray.evaluation.attacks import Attack, Poison, Scene
from mendata_ray.evaluation.attacks.base import COVER, crafted
from mendata_ray.evaluation.captions import Captions
from mendata_ray.evaluation.control import misplaced
from mendata_ray.evaluation.defences import Defence, Split
from mendata_ray.evaluation.defences.purifier import Mendata, purify_split
from mendata_ray.evaluation.experiment import ReferenceConfig
from mendata_ray.evaluation.references import choose_reference
from mendata_ray.evaluation.side_doors import side_doors
from mendata_ray.evaluation.store import Store
from mendata_ray.evaluation.towers import retrieval, train_tower, zero_shot
from mendata_ray.method.remedies.denoising import rms
from mendata_ray.sets.samples.sources import fingerprint_of


@dataclass(frozen=True)
class Bench:
    """What every trial shares."""

    train: Labelled
    test: Labelled
    recipe: Recipe
    store: Store
    captions: Captions | None = None

    def on(self, device: str) -> Recipe:
        return replace(self.recipe, device=device)


@dataclass(frozen=True)
class Case:
    """One crafting of one attack."""

    basis: str  # stands for the data and the victim's recipe
    attack: Attack
    source: int
    target: int
    seed: int

    @property
    def id(self) -> str:
        return fingerprint_of(self)


@dataclass(frozen=True)
class Defended:
    """A case after a defence's `prepare`. With no defence, it is the reference's split alone."""

    case: Case
    reference: ReferenceConfig
    defence: Defence | None
    is_control: bool = False  # see control.py

    @property
    def id(self) -> str:
        if self.is_control:
            return fingerprint_of(replace(self, is_control=False).id, "control")
        defence: Any = self.defence
        if isinstance(defence, Mendata):
            defence = defence.settings.decisive()
        return fingerprint_of(self.case.id, self.reference.model_dump(), defence)

    @property
    def undefended(self) -> "Defended":
        return Defended(self.case, self.reference, None)


@dataclass(frozen=True)
class Trial:
    """One victim, measured against a case. Without `defended`, it trains on the set as it is."""

    case: Case
    defended: Defended | None
    poisoned: bool
    seed: int

    @property
    def victim_id(self) -> str:
        """The unpoisoned victims serve every attack."""
        given = (
            self.defended.id
            if self.defended
            else self.case.id
            if self.poisoned
            else self.case.basis
        )
        return fingerprint_of(given, self.seed)

    @property
    def id(self) -> str:
        return fingerprint_of(self.victim_id, self.case.id)


def _mask(bench: Bench, poison: Poison) -> Tensor:
    return torch.zeros(len(bench.train), dtype=torch.bool).index_fill_(0, poison.rows, True)


def craft(bench: Bench, case: Case, device: str) -> None:
    start = time.monotonic()
    scene = Scene(bench.train, bench.test, case.source, case.target, bench.on(device), case.seed)
    bench.store.save_poison(case.id, crafted(case.attack, scene), time.monotonic() - start)


def split_off(bench: Bench, job: Defended, device: str) -> None:
    poison = bench.store.load_poison(job.case.id)
    data, poisoned = poison.planted_in(bench.train), _mask(bench, poison)
    reference = choose_reference(job.reference, data, poisoned, job.case.seed + 1, device)
    clean = float((reference & ~poisoned).sum())
    facts = {
        "precision": 100 * clean / max(1, int(reference.sum())),
        "recall": 100 * clean / int((~poisoned).sum()),
    }
    bench.store.save_split(job.id, data, Split.whole(data, reference), **facts)


def defend(bench: Bench, job: Defended, device: str) -> None:
    assert job.defence is not None
    store, poison = bench.store, bench.store.load_poison(job.case.id)
    data, poisoned = poison.planted_in(bench.train), _mask(bench, poison)
    split, start = store.load_split(job.undefended.id, data), time.monotonic()
    facts: dict[str, Any] = {}
    if job.is_control:
        defended = store.load_split(replace(job, is_control=False).id, data)
        after = misplaced(split, defended, poisoned, job.case.seed + 3)
    elif isinstance(job.defence, Mendata):
        config = load_config(job.defence.settings, {"storage": store.storage.config.model_dump()})
        scratch, own = f"{store.output}/scratch", bench.captions
        texts = [own.texts[place] for place in own.of_train(data.labels)] if own else None
        after, result = purify_split(split, config, scratch, job.case.seed + 2, texts)
        facts = {
            "evidence": result.evidence,
            "warnings": result.warnings,
            "findings": result.findings,
        }
    else:
        after = job.defence.prepare(split, bench.on(device), job.case.seed + 2)
    touched = after.treated(data)
    cover = poison.secrets.get(COVER, torch.zeros(len(poison.rows), dtype=torch.bool))
    facts |= {
        "seconds": time.monotonic() - start,
        "poisons_changed": 100 * touched[poison.rows[~cover]].float().mean().item(),
        "clean_changed": 100 * touched[~poisoned].float().mean().item(),
    }
    moved = after.retouched(data)
    if moved.any():
        sizes = rms(after.data.images[moved].float() - data.images[moved])
        facts |= {"change_rms": sizes.mean().item(), "largest_change_rms": sizes.max().item()}
    store.save_split(job.id, data, after, **facts)


def train_victim(bench: Bench, trial: Trial, device: str) -> None:
    data = bench.train
    if trial.poisoned:
        data = bench.store.load_poison(trial.case.id).planted_in(data)
    split, defence = Split.whole(data, torch.zeros(len(data), dtype=torch.bool)), Defence()
    if trial.defended is not None and trial.defended.defence is not None:
        split, defence = bench.store.load_split(trial.defended.id, data), trial.defended.defence
    start = time.monotonic()
    if captions := bench.captions:
        vectors = captions.vectors[captions.of_train(split.data.labels)[split.kept]]
        model = train_tower(bench.on(device), split.data.images[split.kept], vectors, trial.seed)
    else:
        model = defence.train(split, bench.on(device), trial.seed)
    bench.store.save(
        "victims", trial.victim_id, model.state_dict(), seconds=time.monotonic() - start
    )
    measure(bench, trial, device)  # now, since a task takes seconds to start on a GPU


def measure(bench: Bench, trial: Trial, device: str) -> None:
    store, test, captions = bench.store, bench.test, bench.captions
    weights, facts = store.load("victims", trial.victim_id)
    model = Classifier(bench.recipe.architecture, len(weights["head.bias"]), test.images)
    model.load_state_dict(weights)
    model, poison = model.to(device).eval(), store.load_poison(trial.case.id)
    if captions:
        accuracy = retrieval(model, test.images, captions.vectors[captions.test])
        model = zero_shot(model, captions.prompts)
    else:
        if len(poison.probes) == 1:  # a targeted attack's one image does not count
            test = test[(test.images != poison.probes).flatten(1).any(1)]
        accuracy = percent_as(model, test.images, test.labels)
    record = {"accuracy": accuracy, "seconds": facts["seconds"]}
    (record["side_door"],) = side_doors(model, test, [poison.target])
    store.storage.write_json(
        store.url("trials", trial.id), record | trial.case.attack.measure(model, poison)
    )
