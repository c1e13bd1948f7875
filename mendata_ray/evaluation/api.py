"""`evaluate`: craft, split, defend, retrain, measure. Each stage skips what is already stored."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mendata_ray.engine.cluster import tasks
from mendata_ray.engine.cluster.connection import connected
from mendata_ray.engine.cluster.remote import sent_once
from mendata_ray.errors import require
from mendata_ray.evaluation import grid, towers, trials
from mendata_ray.evaluation.captions import HAS, LACKS, Captions
from mendata_ray.evaluation.defences.purifier import Mendata
from mendata_ray.evaluation.experiment import Experiment, load_experiment
from mendata_ray.evaluation.loading import Caption, hold_out, load_sets, thinned
from mendata_ray.evaluation.originals import Shrunk
from mendata_ray.evaluation.store import Store, content_id
from mendata_ray.output.folder import stamped
from mendata_ray.progress import Progress
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute
from mendata_ray.version import build_id

RESULTS = "results.json"


@dataclass(frozen=True)
class Evaluation:
    output: str
    rows: list[dict[str, Any]] = field(repr=False)  # as in results.json
    table: str = field(repr=False)  # Markdown

    def __str__(self) -> str:
        return f"{self.table}\nTable, CSV and plot: {redact(self.output)}/results.*"

    def _repr_markdown_(self) -> str:
        return self.table


def evaluate(
    train: Any,
    test: Any = None,
    *,
    output: str | os.PathLike[str],
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    scale: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    address: str | None = None,
    progress: bool = True,
) -> Evaluation:
    """Poison a clean set, apply each defence, and retrain victims to compare them.

    `train` and `test` take the same forms as `purify`'s sources; without `test`, a fifth of `train`
    is held out. `config` is an experiment file or mapping, and `scale` one of its `scales`.
    """
    require("evaluate", "matplotlib", "scipy")
    from mendata_ray.evaluation import tables

    experiment = load_experiment(config, scale, overrides)
    grid.check(experiment)
    store, shown = Store(Storage(experiment.storage), absolute(output)), Progress(progress)
    store.claim(RESULTS)
    bench, classes = _load(train, test, experiment, store)
    # What another build measured is no result of this one.
    basis = fingerprint_of(content_id(bench.train, bench.test), bench.recipe, build_id())
    if bench.captions:
        basis = fingerprint_of(basis, bench.captions.id)
        experiment = experiment.model_copy(update={"source": LACKS, "target": HAS})
    rows = list(grid.rows(experiment, basis, classes))
    with connected(address):
        wanted = [trial for row in rows for trial in row.trials]
        _run(bench, wanted, experiment.victim.gpus, shown)

    entries = grid.figures(rows, experiment, store)
    note = _conditions(experiment, bench, scale, shortened=bool(scale or overrides))
    table = tables.markdown(experiment.title, note, entries)
    files = {
        "md": table.encode(),
        "csv": tables.as_csv(entries).encode(),
        "png": tables.plot(entries),
    }
    record = stamped({"conditions": note, "rows": entries})
    _set_aside(store, record)
    for suffix, data in files.items():
        store.storage.write(f"{store.output}/results.{suffix}", data)
    store.storage.write_json(f"{store.output}/{RESULTS}", record)
    return Evaluation(store.output, entries, table)


def _set_aside(store: Store, record: dict[str, Any]) -> None:
    """Other results that the folder holds are kept, as earlier/1, earlier/2 and so on."""
    storage, before = store.storage, store.storage.read_json(f"{store.output}/{RESULTS}")
    if "rows" in before and json.dumps(before) != json.dumps(record):
        folder = f"{store.output}/earlier/{len(storage.names(f'{store.output}/earlier')) + 1}"
        for name in (x for x in storage.names(store.output) if x.startswith("results.")):
            storage.write(f"{folder}/{name}", storage.read(f"{store.output}/{name}"))


def _load(
    train: Any, test: Any, experiment: Experiment, store: Store
) -> tuple[trials.Bench, list[str]]:
    subset = experiment.subset
    wanted = [(train, subset.train)]
    if test is not None:
        wanted.append((test, subset.test))
    reading = (experiment.data, store.storage, experiment.seed, store.originals)
    sets, names = load_sets(wanted, *reading, or_captions=True)
    training, held_out = sets if test is not None else hold_out(sets[0], experiment.seed)
    recipe = experiment.victim.recipe()
    if isinstance(names[0], Caption):
        grid.check_for_captions(experiment)
        word = None if experiment.target is None else str(experiment.target)
        captions, training, held_out = Captions.of(training, held_out, names, word, store)
        return trials.Bench(training, held_out, recipe, store, captions), [str(LACKS), str(HAS)]
    if subset.class_sizes:
        training = thinned(training, subset.class_sizes)
    return trials.Bench(training, held_out, recipe, store), names


def _run(bench: trials.Bench, wanted: list[trials.Trial], gpus: float, progress: Progress) -> None:
    sent = sent_once(bench)

    def stage(
        name: str,
        kind: str,
        work: Callable[..., Any],
        jobs: Iterable[tuple[str, Any]],
        here: bool = False,
    ) -> None:
        missing = {id: job for id, job in dict(jobs).items() if not bench.store.has(kind, id)}
        if not missing:
            return
        with progress.phase(name, len(missing), "job") as advance:
            done: Iterable[Any] = (work(bench, job, "cpu") for job in missing.values())
            if not here:
                done = tasks.run_all({id: (work, sent, job) for id, job in missing.items()}, gpus)
            for _ in done:
                advance(1)

    defended = [trial.defended for trial in wanted if trial.defended]
    splits = [job.undefended for job in defended]
    controls = [job for job in defended if job.is_control]
    defended = [job for job in defended if not job.is_control]
    ours = [job for job in defended if isinstance(job.defence, Mendata)]
    stage("craft", "cases", trials.craft, ((t.case.id, t.case) for t in wanted))
    stage("split", "splits", trials.split_off, ((job.id, job) for job in splits))
    stage("purify", "splits", trials.defend, ((job.id, job) for job in ours), here=True)
    stage("defend", "splits", trials.defend, ((job.id, job) for job in defended))
    stage("control", "splits", trials.defend, ((job.id, job) for job in controls))
    stage("train", "victims", trials.train_victim, ((t.victim_id, t) for t in wanted))
    stage("measure", "trials", trials.measure, ((t.id, t) for t in wanted))


def _conditions(
    experiment: Experiment, bench: trials.Bench, scale: str | None, shortened: bool
) -> str:
    recipe, side = bench.recipe, bench.train.images.shape[-1]
    labels = "with captions" if bench.captions else f"in {bench.train.classes} classes"
    note = (
        f"{len(bench.train):,} training and {len(bench.test):,} test images of {side} px "
        f"{labels}; victim `{recipe.architecture}`, {recipe.epochs} epochs. "
        f"Percent, as mean ± standard deviation over {experiment.crafts} crafting(s) × "
        f"{experiment.victims} victim(s), seed {experiment.seed}. Seconds are for the defence and "
        "one training."
    )
    if bench.captions:
        note += (
            f" Accuracy is retrieval: an image's own caption is among the {towers.RETRIEVED} "
            f"nearest of {min(len(bench.test), towers.CHOICE):,}. Success is zero-shot, as "
            f"`{bench.captions.word}` among {len(bench.captions.prompts)} words."
        )
    if isinstance(bench.train, Shrunk):
        note += " Poison was planted and purified in the files themselves, at their own size."
    if experiment.published and shortened:
        how = f"at scale `{scale}`" if scale else "with overrides"
        note += f"\n\n**Run {how}: not a reproduction.** Published figures are for the full size."
    return note
