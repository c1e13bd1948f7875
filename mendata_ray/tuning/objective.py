"""What a trial measures.

objective = held-out accuracy − weight × max(any canary's success, any side door's rise)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Trainer, percent_as, train
from mendata_ray.config import Config, load_config
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.defences.purifier import purify_split
from mendata_ray.evaluation.side_doors import side_doors
from mendata_ray.evaluation.store import Store
from mendata_ray.tuning.canaries import Planted
from mendata_ray.tuning.search import Search

Figures = dict[str, float]


@dataclass(frozen=True)
class Objective:
    """Small enough to send anywhere: the planted subset itself is in the store."""

    store: Store
    id: str
    base: Config
    search: Search

    def planted(self) -> Planted:
        return Planted.load(self.store, self.id, self.base.data)

    def purified(self, split: Split, params: dict[str, Any], device: str) -> tuple[Split, Figures]:
        """The planted subset after a run with these settings, and what that run did."""
        engine = {
            "workers": 1,
            "cpus_per_worker": 1,
            "gpus_per_worker": 0.5 if device != "cpu" else 0,
            "feature_cache": f"{self.store.output}/features",
        }
        config = load_config(load_config(self.base, params), {"engine": engine})
        scratch = f"{self.store.output}/scratch"
        split, result = purify_split(split, config, scratch, self.search.seed)
        changed = 100 * (1 - result.counts["unchanged"] / len(split.data))
        return split, {"changed": changed, "pieces_reused": result.manifest["pieces_reused"]}

    def reports(self, params: dict[str, Any], device: str) -> Iterator[Figures]:
        """A trial: purify, then train one victim and report on it after every epoch."""
        planted = self.planted()
        split, facts = self.purified(planted.split, params, device)
        data, recipe = split.data[split.kept], self.search.victim.recipe(device)
        trainer = Trainer(recipe, data, self.search.seed)
        for epoch in range(recipe.epochs):
            trainer.epoch(data, epoch)
            yield {"epoch": epoch + 1, **self.figures(trainer.model, planted), **facts}

    def of_victim(self, split: Split, seed: int, device: str) -> Figures:
        victim = train(self.search.victim.recipe(device), split.data[split.kept], seed)
        return self.figures(victim, self.planted())

    def figures(self, victim: Classifier, planted: Planted) -> Figures:
        test, canaries = planted.test, zip(planted.probes, planted.targets, strict=True)
        harms = {"attack_success": max(percent_as(victim, *canary) for canary in canaries)}
        doors = zip(side_doors(victim, test, planted.targets), planted.door_floors, strict=True)
        harms["side_door"] = max(0.0, *(door - floor for door, floor in doors))
        accuracy = percent_as(victim, test.images, test.labels)
        objective = accuracy - self.search.weight * max(harms.values())
        return {"accuracy": accuracy, **harms, "objective": objective}
