"""`tune`: a Ray Tune search over config keys, judged by retraining on planted canaries."""

import os
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml

from mendata_ray import upgrade
from mendata_ray.config import Config, ConfigLike, load_config
from mendata_ray.engine.cluster import process, tasks
from mendata_ray.engine.cluster.connection import connected
from mendata_ray.errors import InputError, MendataError, require
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.store import Store
from mendata_ray.models.choice import anchored
from mendata_ray.output.folder import read_versioned
from mendata_ray.progress import Progress
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.settings import flatten
from mendata_ray.storage.credentials import credentials
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.lock import exclusive
from mendata_ray.storage.urls import absolute, check_writable, is_local
from mendata_ray.tuning.canaries import VICTIMS, plant, subset_of
from mendata_ray.tuning.keeping import keep, kept, kept_file_system
from mendata_ray.tuning.lending import Lender
from mendata_ray.tuning.objective import Objective
from mendata_ray.tuning.search import Search, SpaceLike, dimensions, load_search, param_space
from mendata_ray.tuning.verdict import Trial, Tuning, is_clearly_better, recommended
from mendata_ray.version import build_id

RECORD, BEST = "search.json", "best.yaml"
METRICS = (
    "objective",
    "accuracy",
    "attack_success",
    "side_door",
    "changed",
    "epoch",
    "pieces_reused",
)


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
    store, base, search = _prepare(output, config, None, space)
    sets, id = subset_of(untrusted, reference, store, base.data, search, keeps=True)
    return _trainable(Objective(store, plant(sets, id, store, search), base, search))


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
    store, base, search = _prepare(output, config, overrides, space)
    sets, id = subset_of(untrusted, reference, store, base.data, search, keeps=True)
    storage, folder, shown = store.storage, store.output, Progress(progress)
    identity = fingerprint_of(id, search, base.decisive())
    with exclusive(storage, folder):
        record = read_versioned(storage, f"{folder}/{RECORD}")
        _check_is_same(record, identity, folder)
        if "best" not in record:
            shown.say("Planting canaries, and checking that they work")
            objective = Objective(store, plant(sets, id, store, search), base, search)
            record |= {"identity": identity, "build": build_id()}
            with connected(address):
                record = _finished(objective, record, shown)
        return Tuning.of(f"{folder}/{BEST}", record)


def _check_is_same(record: Mapping[str, Any], identity: str, folder: str) -> None:
    if record.get("identity", identity) != identity:
        raise InputError(
            f"{redact(folder)} holds a search with other data, settings or space. "
            "Repeat the first command exactly, or choose another output folder."
        )
    if "best" not in record and record.get("build", build_id()) != build_id():
        raise InputError(
            f"The search in {redact(folder)} was begun with another version of this program or "
            "its libraries, so its trials cannot be compared with new ones. Choose another "
            "output folder."
        )


def _finished(objective: Objective, record: dict[str, Any], progress: Progress) -> dict[str, Any]:
    """The record of a whole search. Its best trial must win again, on victims of its own."""
    from mendata_ray.tuning.plot import plot

    storage, folder = objective.store.storage, objective.store.output
    planted = objective.planted()
    if "starting" not in record:
        progress.say("Trying the starting settings")
        settings = flatten(objective.base.shareable())
        params = {key: settings.get(key) for key, *_ in dimensions(objective.search.space)}
        record |= {"canaries": planted.checks, "undefended": _measured(objective, planted.split)}
        starting = _tried(objective, planted.split, {})
        record["starting"] = starting | {"params": params, "starting": True}
        storage.write_json(f"{folder}/{RECORD}", record)
    best, trials = record["starting"], _search(objective, progress)
    if not (finished := [trial for trial in trials if "error" not in trial]):
        raise MendataError(f"All {len(trials)} trials failed. The first: {trials[0]['error']}")
    # Of equally good trials, the one that changed least.
    leader = max(finished, key=lambda x: (x["epoch"], x["objective"], -x["changed"]))
    if leader["objective"] > best["objective"]:
        progress.say("Trying the best trial again")
        leader |= _tried(objective, planted.split, leader["params"])
        if is_clearly_better(leader["objectives"], best["objectives"]):
            best = leader
    settings = recommended(objective.base, {} if best.get("starting") else best["params"])
    storage.write(f"{folder}/{BEST}", yaml.safe_dump(settings, sort_keys=False).encode())
    picture = plot(finished, best, record["starting"], record["undefended"])
    storage.write(f"{folder}/trials.png", picture)
    record |= {"best": best, "trials": [record["starting"], *trials]}
    storage.write_json(f"{folder}/{RECORD}", record)
    return record


def _tried(objective: Objective, poisoned: Split, params: dict[str, Any]) -> Trial:
    split, facts = objective.purified(poisoned, params, "cuda" if tasks.has_gpus() else "cpu")
    return {"params": params} | _measured(objective, split) | facts


def _measured(objective: Objective, split: Split) -> dict[str, Any]:
    """Means over several victims. None has the seed of the victim that chose the best trial."""
    seeds = range(objective.search.seed + 1, objective.search.seed + 1 + VICTIMS)
    found = dict(tasks.run_all({seed: (objective.of_victim, split, seed) for seed in seeds}))
    victims = [found[seed] for seed in seeds]
    means = {name: fmean(victim[name] for victim in victims) for name in victims[0]}
    objectives = [victim["objective"] for victim in victims]
    return means | {"objectives": objectives, "epoch": objective.search.victim.recipe().epochs}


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
        best = load_config(yaml.safe_load(storage.read(settings := f"{folder}/{BEST}")))
        asked = load_config(base, record["best"]["params"]).decisive()
        defaults, keeps_files = upgrade.search(record["format"])
        search = load_search(space, base, defaults)
        _, id = subset_of(untrusted, reference, store, base.data, search, keeps_files)
        searched = {key for key, *_ in dimensions(search.space)}
        is_same = store.has("cases", id) and searched == record["best"]["params"].keys()
        if is_same and upgrade.as_asked(best.decisive(), asked) == asked:
            return Tuning.of(settings, record)
    raise InputError(
        f"{redact(folder)} holds a search of an earlier release, which is unfinished or has other "
        "data or settings. Choose another output folder."
    )


def _prepare(
    output: Any, config: ConfigLike, overrides: Any, space: SpaceLike
) -> tuple[Store, Config, Search]:
    require("tune", "matplotlib", "pandas", "tensorboardX")
    base = load_config(config, overrides)
    search = load_search(space, base)  # a wrong space is refused before the folder is touched
    store = Store(Storage(base.storage), absolute(output))
    store.claim(RECORD)
    if base.extractor.weights not in (None, "imagenet"):  # trials run in other directories
        base = load_config(base, {"extractor.weights": absolute(base.extractor.weights or "")})
    return store, load_config(base, {"extractor.name": anchored(base)}), search


def _trainable(objective: Objective) -> Any:
    from ray import tune as ray_tune

    directory, name = Path.cwd(), f"trial-{fingerprint_of(objective.store.output, objective.id)}"
    keep(name, (objective, credentials(), Lender()))

    def purify_and_retrain(params: dict[str, Any]) -> None:
        objective, environment, lender = kept(name)
        weights = params.get("extractor.weights")
        if weights not in (None, "imagenet") and is_local(weights):
            params = params | {"extractor.weights": str(directory / weights)}
        reports = objective.reports(params, str(process.prepare(1, environment)))
        with lender.lending():  # the run is over by the first report
            first = next(reports)
        for report in chain([first], reports):
            ray_tune.report(report)

    # The trial waits while its one worker purifies, then trains on the CPU that the worker held.
    # The critic reserves nothing, so a trial fits one core and nothing can wait on anything else.
    gpu = {"GPU": 0.5} if tasks.has_gpus() else {}
    bundles = ray_tune.PlacementGroupFactory([gpu, {"CPU": 1} | gpu])
    return ray_tune.with_resources(purify_and_retrain, bundles)


def _search(objective: Objective, progress: Progress) -> list[Trial]:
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
