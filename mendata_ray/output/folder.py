"""The output folder: whose it is, whether a run may go on in it, and whether it is whole."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mendata_ray import upgrade
from mendata_ray.config import load_config
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.manifest import MANIFEST, Identity, Manifest, Record
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.sources import is_hidden, is_litter
from mendata_ray.settings import Tree
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import check_writable, is_http, is_local, is_on_hub, join
from mendata_ray.version import FORMAT

TOOL = "mendata_ray"
SAMPLES = "samples.parquet"
REPORT = "report.html"
LISTING = "files.jsonl"
PLAN = "state/plan.json"
EARLIER = "state/earlier.json"  # the manifest that a review has set aside
# These folders hold nothing but the run's own files.
TRAINED_ON = ("data", "reference", "masks", "checks", "memory")


def read_manifest(storage: Storage, output: str) -> Manifest | None:
    url = f"{output}/{MANIFEST}"
    return upgrade.manifest(read_versioned(storage, url)) if storage.exists(url) else None


def stored_run(storage: Storage, output: str) -> Any:
    """The identity of the run that this folder holds, with its manifest if it ever finished."""
    if is_on_hub(output):  # this is a run's first look at its output, and the hub need not be asked
        check_writable(output)
    for url in (f"{output}/{MANIFEST}", f"{output}/{EARLIER}"):
        if storage.exists(url):
            return upgrade.manifest(read_versioned(storage, url))
    return read_versioned(storage, url) if storage.exists(url := f"{output}/{PLAN}") else {}


def read_versioned(storage: Storage, url: str) -> Any:
    record = storage.read_json(url)
    if not isinstance(record, dict) or record.get("tool") != TOOL:
        raise InputError(
            f"{redact(url)} was not written by mendata. Choose an empty output folder."
        )
    if record["format"] > FORMAT:
        raise InputError(f"{redact(url)} is in format {record['format']}. Upgrade mendata_ray.")
    return record


def stamped(record: Mapping[str, Any]) -> dict[str, Any]:
    return {"tool": TOOL, "format": FORMAT, **record}


def check_usable(storage: Storage, output: str) -> None:
    """Refuse, before writing anything, a folder that holds someone else's files."""
    check_writable(output)
    if storage.call("isfile", output):
        raise InputError(f"The output {redact(output)} is a file. Name a new or empty folder.")
    names = [name for name in storage.names(output) if not is_hidden(name) and name != "lost+found"]
    state = storage.names(f"{output}/state") if "state" in names else []
    if "plan.json" in state:
        return
    foreign = [name for name in names if name != "state"]
    foreign += [f"state/{name}" for name in state if name != "lock" and not is_hidden(name)]
    if foreign:
        raise InputError(
            f"The output folder {redact(output)} already holds `{foreign[0]}`. "
            "Name a new or empty folder; nothing was changed."
        )


def check_same_run(output: str, before: Identity, now: Identity) -> None:
    """A key that the stored run lacks had its default then."""
    differences = []
    old, new = (
        {(i["role"], i["name"]): i["fingerprint"] for i in x["inputs"]} for x in (before, now)
    )
    for role, name in {**old, **new}:
        if old.get((role, name)) != new.get((role, name)):
            fate = "is new" if (role, name) not in old else "has changed"
            differences.append(f"{name} ({role}) {fate if (role, name) in new else 'is gone'}")
    if not differences and list(old) != list(new):
        differences.append("the sources are in another order")
    then = (before["mode"], load_config(before["settings"]).decisive())
    refuse_if_different(output, then, (now["mode"], now["settings"]), differences)


def refuse_if_different(
    output: str, then: tuple[str, Tree], now: tuple[str, Tree], of_inputs: Iterable[str]
) -> None:
    """`then` and `now` are the mode and the flat settings."""
    differences = [f"it was a `{then[0]}`, not a `{now[0]}`"] if then[0] != now[0] else []
    for key, value in now[1].items():
        if then[1][key] != value:
            differences.append(f"`{key}` was {then[1][key]!r} and is now {value!r}")
    if differences := differences + list(of_inputs):
        more = f"; and {len(differences) - 5} more" if len(differences) > 5 else ""
        raise InputError(
            f"{redact(output)} holds a different run: {'; '.join(differences[:5])}{more}. "
            "Repeat the first command exactly, or choose another output folder."
        )


def begin(storage: Storage, output: str, identity: Identity) -> bool:
    """Record the run, or check it against the one that is here. Returns whether it resumes."""
    before = stored_run(storage, output)
    if upgrade.is_old(before) and "finished" not in before:  # its checkpoints are of no use now
        for name in (*TRAINED_ON, *(f"state/{x}" for x in storage.names(f"{output}/state"))):
            if name not in (PLAN, "state/lock"):
                storage.remove(f"{output}/{name}")
        before = {}
    if "mode" not in before:
        storage.write_json(f"{output}/{PLAN}", stamped(identity), durable=True)
        return False
    if not upgrade.is_old(before):
        check_same_run(output, before, identity)
    remove_partial_files(storage, output)
    return True


def release(storage: Storage, output: str) -> None:
    """After bad input, and before any decision was made, let the cure run in the same folder."""
    if not storage.exists(f"{output}/state/rounds/0.json"):
        for name in ("picked.npz", "census.json"):
            storage.remove(f"{output}/state/{name}")
        storage.write_json(f"{output}/{PLAN}", stamped({}))


def _is_on_disk(url: str) -> bool:
    return is_local(url) or url.startswith("local://")


def remove_partial_files(storage: Storage, output: str) -> None:
    for path in storage.call("find", output) if _is_on_disk(output) else ():
        if path.endswith(".partial") and is_hidden(path.rpartition("/")[2]):
            storage.remove(path)


def describe(storage: Storage, output: str, path: str) -> Record:
    def attempt() -> Record:
        checksum, size = hashlib.sha256(), 0
        with storage.open(join(output, path)) as file:
            while data := file.read(2**22):
                checksum.update(data)
                size += len(data)
        return {"path": path, "bytes": size, "sha256": checksum.hexdigest()}

    return storage.retrying(f"{output}/{path}", attempt)


def is_in_place(storage: Storage, output: str, record: Record) -> bool:
    url = f"{output}/{record['path']}"
    return storage.exists(url) and storage.call("size", url) == record["bytes"]


def _present(storage: Storage, output: str) -> dict[str, int]:
    """The size of each file in the folders that are trained on."""
    root, found = storage.locate(output)[1].rstrip("/"), dict[str, Any]()
    for folder in TRAINED_ON:
        if storage.exists(f"{output}/{folder}"):
            found |= storage.call("find", f"{output}/{folder}", detail=True)
    return {path[len(root) + 1 :]: info["size"] for path, info in found.items()}


def sweep(storage: Storage, output: str, records: Iterable[Record]) -> None:
    """Remove what an earlier attempt or judgement wrote, and these records do not have.

    A class folder that is then empty goes too, since loaders refuse those.
    """
    for path in _present(storage, output).keys() - {record["path"] for record in records}:
        storage.remove(url := join(output, path))
        inner = Path(storage.locate(url)[1]).parents[: path.count("/") - 1]
        for folder in inner if _is_on_disk(url) else ():
            with suppress(OSError):
                folder.rmdir()


def problems(storage: Storage, output: str, manifest: Manifest, deep: bool) -> Iterator[str]:
    """What is missing, cut, added or, if `deep`, altered."""
    can_list = not is_http(output)
    present = _present(storage, output) if can_list else {}
    records, listed = list(manifest["files"]), True
    for record in records:
        path, url = record["path"], join(output, record["path"])
        size = present.pop(path, None)
        if size is None and not (can_list and path.startswith("data/")) and storage.exists(url):
            size = storage.call("size", url)
        problem = None
        if size is None:
            problem = "is missing"
        elif size != record["bytes"]:
            problem = f"has {size:,} bytes instead of {record['bytes']:,}"
        elif (deep or path == LISTING) and describe(storage, output, path)["sha256"] != record[
            "sha256"
        ]:
            problem = "has been altered"
        if problem:
            listed &= path != LISTING
            yield f"{path} {problem}"
        elif path == LISTING:
            records += map(json.loads, storage.read(url).splitlines())
    for path in present if listed else ():
        if is_image_name(path) or not is_litter(path):
            yield f"{path} was not written by the run"
