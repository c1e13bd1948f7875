"""`purify` and `scan`: the plan, the output folder, the engine and the report, put together."""

import copy
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from mendata_ray.config import Config, ConfigLike, ReviewConfig, load_config
from mendata_ray.data import output as folder
from mendata_ray.data.lock import exclusive
from mendata_ray.data.storage import Storage
from mendata_ray.data.understanding import layouts
from mendata_ray.data.urls import absolute, redact
from mendata_ray.engine.cluster import connected
from mendata_ray.engine.driver import drive
from mendata_ray.engine.listings import publish_listings
from mendata_ray.engine.plan import Mode, Plan, make_plan
from mendata_ray.engine.review import check_ids
from mendata_ray.engine.summary import build_manifest
from mendata_ray.errors import InputError
from mendata_ray.progress import Progress
from mendata_ray.report.commands import Repeat
from mendata_ray.report.page import render
from mendata_ray.result import Result
from mendata_ray.wording import harmless


def purify(
    untrusted: Any,
    reference: Any = None,
    *,
    output: str | os.PathLike[str],
    config: ConfigLike = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    extractor: nn.Module | None = None,
    progress: bool = True,
) -> Result:
    """Find what does not belong in `untrusted`, remove it, and write a set to train on.

    Args:
        untrusted: A path, URL, brace range or glob of folders, shards, archives or Parquet files;
            a list of those; `(images, labels)`; or a torch, Hugging Face or Ray data set.
        reference: Trusted images, in any of those forms. They are optional, and let it find
            fainter marks.
        output: A new or empty folder. Repeating a call resumes it, or returns its result;
            with `review.accept` or `review.reject` set, it applies that judgement.
        config: `"default"`, `"quick"`, `"paper"`, a YAML file, or a mapping.
        overrides: Settings on top of `config`, such as `{"selection.rho": 0.2}`.
        workers: By default one for each GPU, or else each CPU.
        address: A Ray cluster. By default the Ray that this process has, or a private local one.
        extractor: Your own feature extractor. It is given (n, 3, height, width) floats in [0, 1].
        progress: Whether to report on stderr.

    Raises:
        InputError: The data or the settings are at fault.
        MendataError: Storage or the cluster failed. The same call resumes.
    """
    settings = _settings(config, overrides, workers, output)
    return _run("purify", untrusted, reference, output, settings, address, extractor, progress)


def scan(
    untrusted: Any,
    reference: Any = None,
    *,
    output: str | os.PathLike[str],
    config: ConfigLike = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    extractor: nn.Module | None = None,
    progress: bool = True,
) -> Result:
    """Like `purify`, but writes only the scores and the report."""
    settings = _settings(config, overrides, workers, output)
    return _run("scan", untrusted, reference, output, settings, address, extractor, progress)


def _settings(
    config: ConfigLike,
    overrides: Mapping[str, Any] | None,
    workers: int | None,
    output: str | os.PathLike[str],
) -> Config:
    changes = {**(overrides or {}), **({} if workers is None else {"engine.workers": workers})}
    storage = Storage(load_config(config, changes).storage)
    return load_config(config, changes, format=folder.settings_format(storage, absolute(output)))


def _run(
    mode: Mode,
    untrusted: Any,
    reference: Any,
    output: str | os.PathLike[str],
    config: Config,
    address: str | None,
    extractor: nn.Module | None,
    shown: bool,
) -> Result:
    url, storage, progress = absolute(output), Storage(config.storage), Progress(shown)
    module = None if extractor is None else copy.deepcopy(extractor).cpu()
    with tempfile.TemporaryDirectory(prefix="mendata-") as scratch:
        plan = make_plan(mode, untrusted, reference, url, config, module, Path(scratch))
        if finished := _finished(plan, storage, progress):
            return finished
        folder.check_usable(storage, url)
        for line in [*layouts(plan.sources, plan.listed), *(f"Note: {w}" for w in plan.warnings)]:
            progress.say(harmless(line))
        with exclusive(storage, url) as check_lock:
            if finished := _finished(plan, storage, progress):  # by whoever just held the lock
                return finished
            plan = plan.reviewed(config.review.over(plan.job.state().read_review()))
            if resumed := folder.begin(storage, url, plan.identity()):
                progress.say(f"Resuming the run in {redact(url)}")
            try:
                with progress.timing("total"), connected(address):
                    plan.publish()
                    outcome = drive(plan, progress, check_lock)
            except InputError:
                folder.release(storage, url)
                raise
            manifest = build_manifest(plan, outcome, resumed)
            repeat = Repeat.of(plan.job, untrusted, reference, address)
            page = render(manifest, outcome.tally, outcome.previews, repeat)
            storage.write(f"{url}/{folder.REPORT}", page.encode())
            manifest.update({"files": publish_listings(plan, outcome), "seconds": progress.seconds})
            storage.sync(url, (record["path"] for record in manifest["files"]))
            check_lock()
            storage.write_json(f"{url}/{folder.MANIFEST}", manifest, durable=True)
    return Result(url, manifest, storage)


def _finished(plan: Plan, storage: Storage, progress: Progress) -> Result | None:
    url = plan.job.output
    manifest = folder.read_manifest(storage, url)
    if manifest is None:
        return None
    folder.check_same_run(url, manifest, plan.identity())
    if problem := next(folder.problems(storage, url, manifest, deep=False), None):
        raise InputError(
            f"The run in {redact(url)} finished, but {problem}. Delete {folder.MANIFEST} and the "
            "faulty file and repeat the command, or start again in an empty folder."
        )
    judged = manifest.get("review", {})
    if plan.job.config.review.over(judged) != ReviewConfig(**judged):
        check_ids(plan.job.config.review, [f["id"] for f in manifest["findings"] if "id" in f])
        if not storage.exists(plan.job.state().round_record(0)):
            raise InputError(
                f"A review needs {redact(url)}/state, which was deleted. Give the same command "
                "a new output folder; nothing was changed."
            )
        return None
    progress.say(f"Already finished: {redact(url)}")
    return Result(url, manifest, storage)
