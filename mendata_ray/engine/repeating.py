"""A command that is repeated in a folder whose run has finished. This needs no torch or Ray."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mendata_ray import upgrade
from mendata_ray.config import Config, ReviewConfig, load_config
from mendata_ray.errors import InputError
from mendata_ray.manifest import MANIFEST, Manifest
from mendata_ray.output import folder, review_file, sample_table
from mendata_ray.output.state import State
from mendata_ray.progress import Progress
from mendata_ray.redaction import redact
from mendata_ray.sets.inputs.gathering import as_patterns, gather
from mendata_ray.sets.inputs.matches import matches
from mendata_ray.sets.samples.sources import Role
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute, name_of


def read_review(config: Config, stored: Any, output: str) -> Config:
    """With its review checked, and its file read. Both mean something only in a finished run."""
    review, storage = config.review, Storage(config.storage)
    if not (review.accept or review.reject or review.file):
        return config
    if "finished" not in stored:
        raise InputError(
            f"A review judges the groups of a finished run, and {redact(output)} has none yet. "
            "Run the command without its `review` settings, and read its report."
        )
    _check_ids(review, [finding["id"] for finding in stored["findings"] if "id" in finding])
    if not review.file:
        return config
    url, state = absolute(review.file), State(storage, output)
    _check_has_state(state)
    if storage.call("size", url) > review_file.LARGEST:
        raise InputError(f"{redact(url)} is over {review_file.LARGEST // 2**20} MiB. Divide it.")
    samples = sample_table.batches(storage, map(state.rows, range(len(stored["pieces"]))))
    classes = [own["name"] for own in stored["classes"] if own["name"]]
    decisions = review_file.decisions_in(storage.read(url), redact(url), samples, classes)
    return config.model_copy(update={"review": review.over({"decisions": decisions})})


def _check_ids(review: ReviewConfig, known: Sequence[str]) -> None:
    for key, ids in (("accept", review.accept), ("reject", review.reject)):
        if unknown := [name for name in ids if name not in known]:
            choice = f"Its ids are {', '.join(known[:40])}." if known else "It has none to judge."
            raise InputError(f"`review.{key}`: this run has no group {unknown[0]}. {choice}")


def _check_has_state(state: State) -> None:
    if not state.storage.exists(state.round_record(0)):
        raise InputError(
            f"A review needs {redact(state.output)}/state, which was deleted. Purify again in a "
            "new folder, and review that; nothing was changed."
        )


def unchanged(
    review: ReviewConfig, storage: Storage, output: str, progress: Progress
) -> Manifest | None:
    """The folder's manifest, unless it has none or the review asks for something new."""
    if (manifest := folder.read_manifest(storage, output)) is None:
        return None
    if problem := next(folder.problems(storage, output, manifest, deep=False), None):
        raise InputError(
            f"The run in {redact(output)} finished, but {problem}. Delete {MANIFEST} and the "
            "faulty file and repeat the command, or start again in an empty folder."
        )
    judged = manifest.get("review", {})
    if review.over(judged) == ReviewConfig().over(judged):
        progress.say(f"Already finished: {redact(output)}")
        return manifest
    _check_has_state(State(storage, output))
    return None


def check_same_old_run(
    mode: str, sets: Mapping[Role, Any], output: str, config: Config, stored: Any, scratch: Path
) -> None:
    storage, now = Storage(config.storage), config.decisive()

    def of_inputs() -> Iterator[str]:
        for role in ("reference", "untrusted"):
            if role in sets and as_patterns(sets[role]) is None:
                continue
            patterns = as_patterns(sets.get(role, [])) or []
            found = (one for pattern in patterns for one in matches(pattern, storage))
            files = {name_of(absolute(one.url)): one.files() for one in found}
            yield from upgrade.changed_inputs(stored, role, files)
        in_memory = {role: data for role, data in sets.items() if as_patterns(data) is None}
        staged = gather(in_memory, config.data, storage, scratch).inputs.sources
        before = [own["fingerprint"] for own in stored["inputs"] if own["role"] in in_memory]
        if [source.fingerprint for source in staged] != before:
            yield "the data in memory has changed"

    then = upgrade.as_asked(load_config(stored["config"]).decisive(), now)
    folder.refuse_if_different(output, (stored["mode"], then), (mode, now), of_inputs())
