"""`prove`: whether each finding works as a backdoor, said so that it can be sent to a supplier."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mendata_ray import wording
from mendata_ray.config import ConfigLike, load_config
from mendata_ray.errors import InputError
from mendata_ray.manifest import MANIFEST, FindingEntry, Manifest, ProofEntry
from mendata_ray.models.classifying import load_classifier
from mendata_ray.output import folder
from mendata_ray.output.state import State
from mendata_ray.progress import Progress
from mendata_ray.proof.exhibits import Exhibits
from mendata_ray.proof.supplied import supplied
from mendata_ray.proof.trials import SEEDS, SmallModels, Trial, on_model, strongest
from mendata_ray.redaction import redact
from mendata_ray.report.proofs import with_proofs
from mendata_ray.result import Result
from mendata_ray.storage.lock import exclusive

Scorer = Callable[[Tensor], Any]
SIZES = {32: 10_000, 48: 5_000}  # by the side that the small models see: the images that they learn
Tried = Iterator[tuple[FindingEntry, Trial | None]]


@dataclass(frozen=True)
class Proof:
    entries: list[ProofEntry]  # one for each finding
    report: str

    def __str__(self) -> str:
        lines = [f"{entry['id']}: {entry['sentence']}" for entry in self.entries]
        lines = lines or ["The run has no finding, so there is nothing to prove."]
        return "\n".join(map(wording.harmless, [*lines, f"Report: {redact(self.report)}"]))


def prove(
    result: Result | str | os.PathLike[str],
    model: Scorer | str | os.PathLike[str] | None = None,
    *,
    config: ConfigLike = None,
    progress: bool = True,
) -> Proof:
    """Measure whether each finding of a finished run works as a backdoor, and add it to the report.

    Args:
        result: The run, or its folder.
        model: A model that you have: a timm or transformers folder, `hf://OWNER/NAME`, or a
            function from (n, 3, height, width) floats in [0, 1] to (n, classes) scores. Without
            one, small models are trained on the run's input, with and without its findings.
        config: Only its `storage` settings are used, and only with a folder.
        progress: Whether to report on stderr.
    """
    result = result if isinstance(result, Result) else Result.load(result, config)
    exhibits, name = result._exhibits(), None
    if not result.findings:
        return Proof([], result.report)
    if model is None:
        tried = _on_small_models(result, exhibits, Progress(progress))
    else:
        name = "your model" if callable(model) else f"the model {redact(os.fspath(model))}"
        tried = _on_own_model(result, exhibits, model)
    entries = [_entry(finding, trial, name) for finding, trial in tried]
    _record(result, entries)
    return Proof(entries, result.report)


def _on_small_models(result: Result, exhibits: dict[str, Exhibits], progress: Progress) -> Tried:
    if result.manifest["claims"] != "classes" or len(result.manifest["classes"]) < 2:
        raise InputError("The small models learn classes, and this set has none.")
    state, config = State(result._storage, result.output), load_config(result.manifest["config"])
    side = 32 if all(min(x.members.shape[2:]) < 48 for x in exhibits.values()) else 48
    own = supplied(state, result.manifest, config, result.samples(), side, SIZES[side])
    with progress.phase("training", 2 * len(SEEDS), "models") as advance:
        models = SmallModels(own.data, own.findings, lambda: advance(1))
    for finding in result.findings:
        id, label = finding["id"], None if "claim" in finding else finding["label"]
        trigger = exhibits[id].trigger() if id in exhibits else None
        target = own.names.index(label) if label in own.names else None
        yield finding, strongest(models.trials(id, target, trigger))


def _on_own_model(result: Result, exhibits: dict[str, Exhibits], model: Any) -> Tried:
    numbers = {own["name"]: own["number"] for own in result.manifest["classes"] if own["name"]}
    if not callable(model):
        model, names = load_classifier(os.fspath(model))
        numbers = {x: names.index(x) for x in numbers} if set(numbers) <= set(names) else numbers

    def scores(images: Tensor) -> Tensor:
        weights = model.parameters() if isinstance(model, torch.nn.Module) else ()
        output = model(images.to(next(iter(weights), images).device))
        found = torch.as_tensor(getattr(output, "logits", output))
        if found.ndim != 2 or len(found) != len(images) or found.shape[1] <= max(numbers.values()):
            raise InputError(
                f"The model gave scores of shape {tuple(found.shape)} for {len(images)} images. It "
                f"must give one for each of the run's {len(numbers)} classes, in their order."
            )
        return found

    if not numbers:
        raise InputError("A mark is tested by the class that it leads to, and this set has none.")
    was_training = isinstance(model, torch.nn.Module) and model.training
    if was_training:  # or its batch norms would learn from the marked images
        model.eval()
    try:
        for finding in result.findings:
            own = exhibits.get(finding["id"])
            is_testable = own is not None and "claim" not in finding
            yield finding, strongest(on_model(scores, own, numbers) if own and is_testable else [])
    finally:
        if was_training:
            model.train()


def _entry(finding: FindingEntry, trial: Trial | None, model: str | None) -> ProofEntry:
    entry: ProofEntry = {
        "id": finding["id"],
        "model": model,
        "probe": trial.probe if trial else None,
        "images": trial.images if trial else 0,
        "success": trial.success if trial else 0.0,
        "control": trial.control if trial else 0.0,
        "works": trial.works if trial else None,
        "sentence": "",
    }
    return {**entry, "sentence": wording.proof(finding, entry)}


def _record(result: Result, entries: list[ProofEntry]) -> None:
    """While the report is rewritten the manifest does not list it, so the folder stays whole."""
    storage, url = result._storage, f"{result.output}/{MANIFEST}"
    with exclusive(storage, result.output):
        manifest: Manifest = storage.read_json(url)
        if manifest["finished"] != result.manifest["finished"]:
            raise InputError(f"{redact(result.output)} was reviewed meanwhile. Load it again.")
        new = {(entry["id"], entry["model"]) for entry in entries}
        earlier = (x for x in manifest.get("proofs", []) if (x["id"], x["model"]) not in new)
        manifest["proofs"] = [*earlier, *entries]
        manifest["files"] = [own for own in manifest["files"] if own["path"] != folder.REPORT]
        storage.write_json(url, manifest, durable=True)
        page = with_proofs(storage.read(result.report).decode(), manifest["proofs"])
        storage.write(result.report, page.encode(), durable=True)
        manifest["files"].append(folder.describe(storage, result.output, folder.REPORT))
        storage.write_json(url, manifest, durable=True)
    result.manifest.update({"proofs": manifest["proofs"], "files": manifest["files"]})
