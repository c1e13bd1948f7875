"""What a trial measures. Users do not know their poison, so known ones, canaries, are planted.

objective = held-out accuracy − weight × the success of the most successful canary
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mendata_ray.config import Config, load_config
from mendata_ray.data.sources import fingerprint_of
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.defences.purifier import purify_split
from mendata_ray.evaluation.experiment import build_attack
from mendata_ray.evaluation.loading import hold_out, load_sets
from mendata_ray.evaluation.references import simulated
from mendata_ray.evaluation.store import Store, content_id
from mendata_ray.method.training import Labelled, Trainer, percent_as
from mendata_ray.tuning.search import Search


@dataclass(frozen=True)
class Objective:
    """Small enough to send anywhere: the planted subset itself is in the store."""

    store: Store
    id: str
    base: Config
    search: Search

    def _load(self) -> tuple[Split, Labelled, list[tuple[Tensor, int]]]:
        stored, facts = self.store.load("cases", self.id)
        data, test = (
            Labelled(stored[f"{x}images"], stored[f"{x}labels"], facts["classes"])
            for x in ("", "test_")
        )
        probes = [(stored[f"probes{i}"], target) for i, target in enumerate(facts["targets"])]
        return Split.whole(data, stored["reference"]), test, probes

    def reports(self, params: dict[str, Any] | None, device: str) -> Iterator[dict[str, float]]:
        """Purify with `params` (None: not at all), then train a victim and report every epoch."""
        (split, test, probes), facts = self._load(), {"changed": 0.0, "pieces_reused": 0}
        if params is not None:
            engine = {
                "workers": 1,
                "cpus_per_worker": 1,
                "gpus_per_worker": 0.5 * (device != "cpu"),
            }
            engine["feature_cache"] = f"{self.store.output}/features"  # type: ignore[assignment]
            config = load_config(load_config(self.base, params), {"engine": engine})
            split, result = purify_split(split, config, f"{self.store.output}/scratch")
            facts["changed"] = 100 * (1 - result.counts["unchanged"] / len(split.data))
            facts["pieces_reused"] = result.manifest["pieces_reused"]
        data, recipe = split.data[split.kept], self.search.victim.recipe(device)
        trainer = Trainer(recipe, data, self.search.seed)
        for epoch in range(recipe.epochs):
            trainer.epoch(data, epoch)
            accuracy = percent_as(trainer.model, test.images, test.labels)
            success = max(percent_as(trainer.model, *probe) for probe in probes)
            objective = accuracy - self.search.weight * success
            yield {
                "epoch": epoch + 1,
                "accuracy": accuracy,
                "attack_success": success,
                "objective": objective,
                **facts,
            }


def plant(untrusted: Any, reference: Any, store: Store, base: Config, search: Search) -> Objective:
    """Copy a subset, hold out a fifth, and plant each canary in a class of its own."""
    random, wanted = torch.Generator().manual_seed(search.seed), [(untrusted, search.subset)]
    if reference is not None:
        wanted.append((reference, search.subset // 5))
    sets, _ = load_sets(list(wanted), base.data, store.storage, search.seed)
    planting = search.model_dump(include={"seed", "canaries", "victim"})
    objective = Objective(store, fingerprint_of(content_id(*sets), planting), base, search)
    if store.has("cases", objective.id):
        return objective
    data, test = hold_out(sets[0], search.seed)
    if reference is None:  # set aside before planting, so it is clean of canaries at least
        picked = simulated(torch.zeros(len(data), dtype=torch.bool), 1, base.detector.share, random)
        trusted, data = data[picked], data[~picked]
    else:
        trusted = sets[1]
    largest = (
        test.labels.bincount()
        .argsort(descending=True, stable=True)[: len(test.labels.unique())]
        .tolist()
    )
    stored, targets = {}, []
    for index, (name, options) in enumerate(search.canaries.items()):
        source, target = (largest[(2 * index + i) % len(largest)] for i in (0, 1))
        scene = Scene(data, test, source, target, search.victim.recipe(), search.seed + index + 1)
        poison = build_attack(name, options).craft(scene)
        data, stored[f"probes{index}"] = poison.planted_in(data), poison.probes
        targets.append(poison.target)
    stored |= {
        "images": torch.cat([trusted.images, data.images]),
        "labels": torch.cat([trusted.labels, data.labels]),
        "reference": torch.arange(len(trusted) + len(data)) < len(trusted),
        "test_images": test.images,
        "test_labels": test.labels,
    }
    store.save("cases", objective.id, stored, targets=targets, classes=data.classes)
    return objective
