"""`tune`: a Ray Tune search over config keys, judged by retraining on planted canaries."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mendata_ray import upgrade
from mendata_ray.config import ConfigLike, load_config
from mendata_ray.engine.cluster import process, tasks
from mendata_ray.engine.cluster.connection import connected
from mendata_ray.engine.cluster.shape import live_nodes
from mendata_ray.errors import InputError, MendataError, require
from mendata_ray.evaluation.store import Store
from mendata_ray.models.choice import anchored
from mendata_ray.output.folder import read_versioned
from mendata_ray.progress import Progress
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.storage.doorway import Storage, credentials
from mendata_ray.storage.lock import exclusive
from mendata_ray.storage.urls import absolute, check_writable, is_local
from mendata_ray.tuning.canaries import plant, subset_of
from mendata_ray.tuning.keeping import keep, kept, kept_file_system
from mendata_ray.tuning.objective import Objective
from mendata_ray.tuning.search import SpaceLike, dimensions, load_search, param_space

RECORD = "search.json"
METRICS = (
    "objective",
    "accuracy",
    "attack_success",
    "side_door",
    "changed",
    "epoch",
    "pieces_reused",
)
WORKS = 30  # percent success, below which the canaries say little


@dataclass(frozen=True)
class Tuning:
    config: str  # best.yaml, for `purify(config=…)`
    best: dict[str, Any]
    trials: list[dict[str, Any]] = field(repr=False)
    undefended: dict[str, float] = field(repr=False)

    def __str__(self) -> str:
        def figures(trial: Mapping[str, Any]) -> str:
            door = f", side door +{trial['side_door']:.1f}" if "side_door" in trial else ""
            success = f"canary success {trial['attack_success']:.1f}%"
            return f"accuracy {trial['accuracy']:.1f}%, {success}{door}"

        failed = [trial["error"] for trial in self.trials if "error" in trial]
        settings = ", ".join(
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in self.best["params"].items()
        )
        lines = [f"Best of {len(self.trials)} trials: {settings}", f"  {figures(self.best)}"]
        lines.append(f"  undefended: {figures(self.undefended)}")
        # The one undefended victim may escape by chance, where a weak trial's does not.
        if max(run.get("attack_success", 0) for run in (self.undefended, *self.trials)) < WORKS:
            lines.append("Warning: the canaries barely work. Raise their `budget` or `subset`.")
        if failed:
            lines.append(f"Warning: {len(failed)} trial(s) failed, the first with: {failed[0]}")
        return "\n".join([*lines, f"Use it with: mendata purify --config {redact(self.config)}"])


def make_trainable(
    untrusted: Any,
    reference: Any = None,
    *,
    output: str | os.PathLike[str],
    config: ConfigLike = None,
    space: SpaceLike = None,
) -> Any:
    """A trainable, with resources, whose parameters are dotted config keys. Ray must be running.

    It reports `objective` (to maximise), `accuracy`, `attack_success` and `side_door` each epoch.
    `output` holds the canaries and the shared features, so every node must reach it.
    """
    return _trainable(_prepare(untrusted, reference, output, config, None, space))


def tune(
    untrusted: Any,
    reference: Any = None,
    *,
    output: str | os.PathLike[str],
    space: SpaceLike = None,
    config: ConfigLike = None,
    overrides: Mapping[str, Any] | None = None,
    address: str | None = None,
    progress: bool = True,
) -> Tuning:
    """Search `space`, starting from `config`, and write best.yaml. Repeat the call to resume."""
    if earlier := _of_earlier_release(untrusted, reference, output, config, overrides, space):
        return earlier
    objective = _prepare(untrusted, reference, output, config, overrides, space)
    storage, folder, shown = objective.store.storage, objective.store.output, Progress(progress)
    identity = fingerprint_of(objective.id, objective.search, objective.base.decisive())
    with exclusive(storage, folder), connected(address):
        record = read_versioned(storage, f"{folder}/{RECORD}")
        if record.get("identity", identity) != identity:
            raise InputError(
                f"{redact(folder)} holds a search with other data, settings or space. "
                "Repeat the first command exactly, or choose another output folder."
            )
        if "undefended" not in record:
            shown.say("Training a victim on the canaries, undefended")
            ((_, undefended),) = tasks.run_all({0: (_undefended, objective)})
            record |= {"identity": identity, "undefended": undefended}
            storage.write_json(f"{folder}/{RECORD}", record)
        trials = _search(objective, shown)
        return _conclude(objective, record, trials)


def _of_earlier_release(
    untrusted: Any, reference: Any, output: Any, config: Any, overrides: Any, space: SpaceLike
) -> Tuning | None:
    """Its finished search is returned, if this is the command that made it."""
    storage, folder = Storage(load_config(config, overrides).storage), absolute(output)
    check_writable(folder)
    record = read_versioned(storage, url) if storage.exists(url := f"{folder}/{RECORD}") else {}
    if not upgrade.is_old(record):
        return None
    if "best" in record:
        base, store = (
            load_config(config, overrides, format=record["format"]),
            Store(storage, folder),
        )
        best = load_config(yaml.safe_load(storage.read(settings := f"{folder}/best.yaml")))
        asked = load_config(base, record["best"]["params"]).decisive()
        defaults, keeps_files = upgrade.search(record["format"])
        search = load_search(space, base, defaults)
        _, id = subset_of(untrusted, reference, store, base.data, search, keeps_files)
        searched = {key for key, *_ in dimensions(search.space)}
        is_same = store.has("cases", id) and searched == record["best"]["params"].keys()
        if is_same and upgrade.as_asked(best.decisive(), asked) == asked:
            return Tuning(settings, record["best"], record["trials"], record["undefended"])
    raise InputError(
        f"{redact(folder)} holds a search of an earlier release, which is unfinished or has other "
        "data or settings. Choose another output folder."
    )


def _prepare(
    untrusted: Any,
    reference: Any,
    output: Any,
    config: ConfigLike,
    overrides: Any,
    space: SpaceLike,
) -> Objective:
    require("tune", "matplotlib", "pandas", "tensorboardX")
    base = load_config(config, overrides)
    search = load_search(space, base)  # a wrong space is refused before the folder is touched
    store = Store(Storage(base.storage), absolute(output))
    store.claim(RECORD)
    if base.extractor.weights not in (None, "imagenet"):  # trials run in other directories
        base = load_config(base, {"extractor.weights": absolute(base.extractor.weights or "")})
    base = load_config(base, {"extractor.name": anchored(base)})
    id = plant(untrusted, reference, store, base.data, search)
    return Objective(store, id, base, search)


def _undefended(objective: Objective, device: str) -> dict[str, float]:
    return list(objective.reports(None, device))[-1]


def _trainable(objective: Objective) -> Any:
    from ray import tune as ray_tune

    directory, name = Path.cwd(), f"trial-{fingerprint_of(objective.store.output, objective.id)}"
    keep(name, (objective, credentials()))

    def purify_and_retrain(params: dict[str, Any]) -> None:
        objective, environment = kept(name)
        weights = params.get("extractor.weights")
        if weights not in (None, "imagenet") and is_local(weights):
            params = params | {"extractor.weights": str(directory / weights)}
        for report in objective.reports(params, str(process.prepare(1, environment))):
            ray_tune.report(report)

    # The trial waits while its one worker purifies, then trains on the CPU that the worker held.
    # The critic reserves nothing, so a trial fits one core and nothing can wait on anything else.
    gpu = {"GPU": 0.5} if any(node.get("GPU") for node in live_nodes()) else {}
    bundles = ray_tune.PlacementGroupFactory([gpu, {"CPU": 1} | gpu])
    return ray_tune.with_resources(purify_and_retrain, bundles)


def _search(objective: Objective, progress: Progress) -> list[dict[str, Any]]:
    from ray import tune as ray_tune
    from ray.tune.schedulers import ASHAScheduler
    from ray.tune.search import BasicVariantGenerator

    class Announce(ray_tune.Callback):
        def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
            last = trial.last_result
            progress.say(
                f"trial {trial.config}: objective {last['objective']:.1f} at epoch {last['epoch']}"
            )

    search, storage, folder = objective.search, objective.store.storage, objective.store.output
    filesystem, path = storage.locate(folder)
    remote = None if is_local(folder) else kept_file_system(fingerprint_of(folder), filesystem)
    trainable, epochs = _trainable(objective), search.victim.recipe().epochs
    if ray_tune.Tuner.can_restore(f"{path}/tune", remote):
        tuner = ray_tune.Tuner.restore(
            f"{path}/tune", trainable, restart_errored=True, storage_filesystem=remote
        )
    else:
        # From half-way on, a trial in the worse half is hopeless.
        scheduler = ASHAScheduler(
            "epoch", max_t=epochs, grace_period=-(-epochs // 2), reduction_factor=2
        )
        tuner = ray_tune.Tuner(
            trainable,
            param_space=param_space(search),
            tune_config=ray_tune.TuneConfig(
                metric="objective",
                mode="max",
                num_samples=search.trials,
                scheduler=scheduler,
                search_alg=BasicVariantGenerator(random_state=search.seed),
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=ray_tune.RunConfig(
                "tune", path, storage_filesystem=remote, verbose=0, callbacks=[Announce()]
            ),
        )
    results: Any = tuner.fit()
    trials = []
    for result in results:
        metrics = result.metrics or {}
        if result.error:  # `fit` does not raise for these
            trials.append({"params": result.config, "error": _cause(result.error)})
        elif metrics.get("done"):
            figures = {name: metrics[name] for name in METRICS if name in metrics}
            trials.append({"params": result.config} | figures)
        else:
            raise MendataError("The search was interrupted. Repeat the command to resume.")
    return trials


def _cause(error: BaseException) -> str:
    while getattr(error, "cause", None) is not None:
        error = error.cause  # type: ignore[attr-defined]
    return str(error) if isinstance(error, MendataError) else f"{type(error).__name__}: {error}"


def _conclude(objective: Objective, record: dict[str, Any], trials: list[dict[str, Any]]) -> Tuning:
    from mendata_ray.tuning.plot import plot

    storage, folder = objective.store.storage, objective.store.output
    finished = [trial for trial in trials if "error" not in trial]
    if not finished:
        raise MendataError(f"All {len(trials)} trials failed. The first: {trials[0]['error']}")
    # Of equally good trials, the one that changed least.
    best = max(finished, key=lambda trial: (trial["epoch"], trial["objective"], -trial["changed"]))
    settings = load_config(objective.base, best["params"]).shareable()
    storage.write(f"{folder}/best.yaml", yaml.safe_dump(settings, sort_keys=False).encode())
    storage.write(f"{folder}/trials.png", plot(finished, best, record["undefended"]))
    storage.write_json(f"{folder}/{RECORD}", record | {"best": best, "trials": trials})
    return Tuning(f"{folder}/best.yaml", best, trials, record["undefended"])
