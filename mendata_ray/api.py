"""`purify` and `scan`: their settings and inputs are checked, and then the engine runs."""

import copy
import os
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mendata_ray import upgrade
from mendata_ray.config import Config, ConfigLike, load_config
from mendata_ray.engine import repeating
from mendata_ray.output import folder
from mendata_ray.progress import Progress
from mendata_ray.result import Result
from mendata_ray.sets.inputs.intake import Intake
from mendata_ray.sets.inputs.understanding import layouts
from mendata_ray.sets.samples.sources import Role
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute
from mendata_ray.version import FORMAT
from mendata_ray.wording import harmless

if TYPE_CHECKING:
    from torch import nn

    from mendata_ray.engine.plan import Mode


def purify(
    untrusted: Any,
    reference: Any = None,
    *,
    output: str | os.PathLike[str],
    config: ConfigLike = None,
    overrides: Mapping[str, Any] | None = None,
    previous: "str | os.PathLike[str] | Result | None" = None,
    workers: int | None = None,
    address: str | None = None,
    extractor: "nn.Module | None" = None,
    progress: bool = True,
) -> Result:
    """Find what does not belong in `untrusted`, remove it, and write a set to train on.

    Args:
        untrusted: A path, URL, brace range or glob of folders, shards, archives, or Parquet, Arrow
            or .npz files; a list of those; `(images, labels)`; or a torch, Hugging Face or Ray
            data set.
        reference: Trusted images, in any of those forms. They are optional, and let it find
            fainter marks.
        output: A new or empty folder. Repeating a call resumes it, or returns its result;
            with any `review` setting, it applies that judgement.
        config: A preset (`"default"`, `"thorough"`, `"quick"`, `"paper"` or `"paper-plus"`), a
            YAML file, or a mapping.
        overrides: Settings on top of `config`, such as `{"selection.rho": 0.2}`.
        previous: An earlier run. Its features, its decisions and the marks that it found carry
            over.
        workers: By default one for each GPU, or else each CPU.
        address: A Ray cluster. By default the Ray that this process has, or a private local one.
        extractor: Your own network. It is given (n, 3, height, width) floats in [0, 1].
        progress: Whether to report on stderr.

    Raises:
        InputError: The data or the settings are at fault.
        MendataError: Storage or the cluster failed. The same call resumes.
    """
    settings = _settings(config, overrides, previous, workers, output)
    return _run("purify", untrusted, reference, output, settings, address, extractor, progress)


def scan(
    untrusted: Any,
    reference: Any = None,
    *,
    output: str | os.PathLike[str],
    config: ConfigLike = None,
    overrides: Mapping[str, Any] | None = None,
    previous: "str | os.PathLike[str] | Result | None" = None,
    workers: int | None = None,
    address: str | None = None,
    extractor: "nn.Module | None" = None,
    progress: bool = True,
) -> Result:
    """Like `purify`, but writes only the scores and the report."""
    settings = _settings(config, overrides, previous, workers, output)
    return _run("scan", untrusted, reference, output, settings, address, extractor, progress)


def _settings(
    config: ConfigLike,
    overrides: Mapping[str, Any] | None,
    previous: "str | os.PathLike[str] | Result | None",
    workers: int | None,
    output: str | os.PathLike[str],
) -> Config:
    changes = {**(overrides or {}), **({} if workers is None else {"engine.workers": workers})}
    if previous is not None:
        changes["previous"] = previous.output if isinstance(previous, Result) else previous
    stored = folder.stored_run(Storage(load_config(config, changes).storage), absolute(output))
    # A repeated command means what it meant to the release that finished the folder's run.
    then = stored.get("settings", {}) if "finished" in stored else {}
    return load_config(config, changes, format=then.get("format", FORMAT))


def _run(
    mode: "Mode",
    untrusted: Any,
    reference: Any,
    output: str | os.PathLike[str],
    config: Config,
    address: str | None,
    extractor: "nn.Module | None",
    shown: bool,
) -> Result:
    url, storage, progress = absolute(output), Storage(config.storage), Progress(shown)
    sets: dict[Role, Any] = {} if reference is None else {"reference": reference}
    sets["untrusted"] = untrusted
    stored = folder.stored_run(storage, url)
    config = repeating.read_review(config, stored, url)
    with tempfile.TemporaryDirectory(prefix="mendata-") as scratch, ExitStack() as stack:

        def taken_in(said: Mapping[str, Any]) -> Intake:
            return Intake.of(sets, url, load_config(config, said), mode == "purify", Path(scratch))

        if upgrade.is_old(stored) and "finished" in stored:
            repeating.check_same_old_run(mode, sets, url, config, stored, Path(scratch))
            if manifest := repeating.unchanged(config.review, storage, url, progress):
                return Result(url, manifest, storage)
            intake = upgrade.reread(stored, taken_in)
        else:
            intake = taken_in({})
        if folder.read_manifest(storage, url) is None:
            folder.check_usable(storage, url)
            for line in [
                *layouts(intake.sources, intake.listed),
                *(f"Note: {w}" for w in intake.warnings),
            ]:
                progress.say(harmless(line))

            # Ray and the engine take seconds to load. A refusal waits for neither.
            from mendata_ray.engine.cluster.connection import connected

            with ThreadPoolExecutor(1) as meanwhile:
                meanwhile.submit(import_module, "mendata_ray.engine.run")
                stack.enter_context(connected(address))

        from mendata_ray.engine.plan import make_plan
        from mendata_ray.engine.run import run
        from mendata_ray.report.commands import Repeat

        module = None if extractor is None else copy.deepcopy(extractor).cpu()
        plan = make_plan(mode, intake, url, config, module).reviewed(config.review)
        repeat = Repeat(in_python=True)  # no command can name the user's own module
        if module is None:
            repeat = Repeat.of(mode, sets, url, plan.job.config, address)
        return run(plan, repeat, address, progress)
