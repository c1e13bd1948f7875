"""The output folder: whose it is, whether a run may go on in it, and whether it is whole."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mendata_ray.data.sources import READING, is_hidden
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import check_writable, is_http, is_local, is_on_hub, join, redact
from mendata_ray.errors import InputError
from mendata_ray.manifest import Identity, Manifest, Record
from mendata_ray.version import build_id

TOOL = "mendata_ray"
FORMAT = 3  # of the manifest, samples.parquet and everything under state/
MANIFEST = "manifest.json"
SAMPLES = "samples.parquet"
REPORT = "report.html"
LISTING = "files.jsonl"


def read_manifest(storage: Storage, output: str) -> Manifest | None:
    url = f"{output}/{MANIFEST}"
    return read_versioned(storage, url) if storage.exists(url) else None


def stored_run(storage: Storage, output: str) -> Any:
    """The identity of the run that this folder holds, finished or not. Empty if there is none."""
    for url in (f"{output}/{MANIFEST}", f"{output}/state/plan.json"):
        if storage.exists(url):
            return read_versioned(storage, url)
    return {}


def settings_format(storage: Storage, output: str) -> int:
    """The format of the settings of the run in this folder, so that its command means the same."""
    if is_on_hub(output):  # this is a run's first look at its output, and the hub need not be asked
        check_writable(output)
    return stored_run(storage, output).get("settings", {}).get("format", FORMAT)


def reading_of(storage: Storage, output: str) -> int:
    """The rules by which the run in this folder understood its inputs.

    Formats 1 and 2 did not record that, but only format 2 recorded layouts.
    """
    stored = stored_run(storage, output)
    if not (inputs := stored.get("inputs")):
        return READING
    return int(stored.get("reading", 2 if "layout" in inputs[0] else 1))


def begun_with(storage: Storage, output: str) -> str | None:
    """The build that began the run in this folder. None for format 1, which recorded none."""
    url = f"{output}/state/plan.json"
    plan = read_versioned(storage, url) if storage.exists(url) else {}
    return plan.get("build") if "mode" in plan else build_id()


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
    differences = []
    if before["mode"] != now["mode"]:
        differences.append(f"it was a `{before['mode']}`, not a `{now['mode']}`")
    for key, value in now["settings"].items():
        if before["settings"].get(key, value) != value:
            differences.append(f"`{key}` was {before['settings'][key]!r} and is now {value!r}")
    old, new = (
        {(i["role"], i["name"]): i["fingerprint"] for i in x["inputs"]} for x in (before, now)
    )
    for role, name in {**old, **new}:
        if old.get((role, name)) != new.get((role, name)):
            fate = "is new" if (role, name) not in old else "has changed"
            differences.append(f"{name} ({role}) {fate if (role, name) in new else 'is gone'}")
    if not differences and list(old) != list(new):
        differences.append("the sources are in another order")
    if differences:
        more = f"; and {len(differences) - 5} more" if len(differences) > 5 else ""
        raise InputError(
            f"{redact(output)} holds a different run: {'; '.join(differences[:5])}{more}. "
            "Repeat the first command exactly, or choose another output folder."
        )


def begin(storage: Storage, output: str, identity: Identity) -> bool:
    """Record the run, or check it against the unfinished one. Returns whether it resumes."""
    url = f"{output}/state/plan.json"
    before: Any = read_versioned(storage, url) if storage.exists(url) else {}
    if "mode" in before:
        check_same_run(output, before, identity)
        remove_partial_files(storage, output)
    else:
        storage.write_json(url, stamped({**identity, "build": build_id()}), durable=True)
    return "mode" in before


def release(storage: Storage, output: str) -> None:
    """After bad input, and before any decision was made, let the cure run in the same folder."""
    if not storage.exists(f"{output}/state/rounds/0.json"):
        storage.remove(f"{output}/state/picked.npz")
        storage.write_json(f"{output}/state/plan.json", stamped({}))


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


def withdraw(storage: Storage, output: str, records: Iterable[Record]) -> None:
    """Remove these files, and any class folder that is then empty: loaders refuse those."""
    for record in records:
        storage.remove(url := f"{output}/{record['path']}")
        if _is_on_disk(url) and record["path"].count("/") > 1 and "route" not in record:
            with suppress(OSError):
                Path(storage.locate(url)[1]).parent.rmdir()


def problems(storage: Storage, output: str, manifest: Manifest, deep: bool) -> Iterator[str]:
    """What is missing, cut, added or, if `deep`, altered."""
    root = storage.locate(output)[1].rstrip("/")
    present, can_list = {}, not is_http(output)
    if can_list and storage.exists(f"{output}/data"):
        listing = storage.call("find", f"{output}/data", detail=True)
        present = {path[len(root) + 1 :]: info["size"] for path, info in listing.items()}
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
        if not is_hidden(path):
            yield f"{path} was not written by the run"
