"""What a run hands on to the next, which names it with `--previous`.

    memory/decisions.parquet   what became of each image that was treated, or that a person judged
    memory/examples.parquet    some images of each finding, and ordinary ones to compare them with

Both hold all that the chain of runs has learnt. They know an image by its bytes, and hold no
features, so they serve with any seed, preset or later release.
"""

import io
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypedDict

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray import upgrade
from mendata_ray.errors import InputError
from mendata_ray.manifest import Manifest, RememberedGroup
from mendata_ray.output.edit_function import read_checked
from mendata_ray.output.folder import read_manifest
from mendata_ray.output.state import State
from mendata_ray.redaction import redact
from mendata_ray.storage.doorway import Storage

DECISIONS, EXAMPLES = "memory/decisions.parquet", "memory/examples.parquet"
KEEP, DROP, CLASS = "keep", "drop", "class:"  # decisions. The last is followed by a class's name
KNOWN = "known.npz"  # under state/: the tests that are learnt from the examples
_PREVIOUS = "previous.json"  # under state/. It is written after the copies of the two files
_SCHEMAS = {
    DECISIONS: pa.schema(
        {"digest": pa.uint64(), "label": pa.string(), "decision": pa.string(), "by_person": "bool"}
    ),
    EXAMPLES: pa.schema(
        {"group": pa.string(), "is_member": "bool", "label": pa.string(), "image": "large_binary"}
    ),
}


class Decision(NamedTuple):
    digest: int
    label: str | None  # as it was supplied. Under another label the image is judged afresh
    decision: str
    by_person: bool


class Example(NamedTuple):
    group: str | None  # None for an ordinary image of any class
    is_member: bool  # or else it is an ordinary image with the group's label
    label: str | None
    image: bytes


class Previous(TypedDict):
    url: str
    seed: int
    groups: list[RememberedGroup]
    dropped_suppliers: list[str]
    unsearched: int  # images that have come since the whole set was last searched


def packed(path: str, rows: Iterable[Decision | Example]) -> bytes:
    table, buffer = pa.Table.from_pylist([x._asdict() for x in rows], _SCHEMAS[path]), io.BytesIO()
    pq.write_table(table, buffer)
    return buffer.getvalue()


def _rows(raw: bytes | None) -> list[dict[str, Any]]:
    return pq.ParquetFile(pa.BufferReader(raw)).read(use_threads=False).to_pylist() if raw else []


def _files(storage: Storage, output: str, manifest: Manifest) -> dict[str, bytes]:
    records = (record for record in manifest["files"] if record["path"] in _SCHEMAS)
    return {record["path"]: read_checked(storage, output, record) for record in records}


def examples_of(storage: Storage, output: str, manifest: Manifest) -> list[Example]:
    return [Example(**row) for row in _rows(_files(storage, output, manifest).get(EXAMPLES))]


def taken_over(state: State, url: str) -> tuple[Previous, dict[str, bytes]]:
    """What the run at `url` hands on, and the files to put under state/ unless they are there."""
    storage = state.storage
    if (stored := previous_in(state)) and stored["url"] == redact(url):
        return stored, {}
    if (manifest := read_manifest(storage, url)) is None:
        raise InputError(f"`--previous` names {redact(url)}, which holds no finished run.")
    if upgrade.is_old(manifest):
        raise InputError(
            f"`--previous` names {redact(url)}, and the release that wrote it kept no memory. "
            "Purify that delivery again in a new folder, and name that one."
        )
    memory = manifest["memory"]
    previous: Previous = {
        "url": redact(url),
        "seed": manifest["settings"]["seed"],
        "groups": memory["groups"],
        "dropped_suppliers": memory["dropped_suppliers"],
        "unsearched": memory["unsearched"],
    }
    return previous, dict.fromkeys(_SCHEMAS, b"") | _files(storage, url, manifest)


def store(state: State, previous: Previous, files: Mapping[str, bytes]) -> None:
    """From then on, the run needs the earlier one only for its features."""
    state.storage.remove(state.url(KNOWN))
    for path, data in files.items():
        state.storage.write(state.url(path), data)
    state.storage.write_json(state.url(_PREVIOUS), previous)


def previous_in(state: State) -> Previous | None:
    url = state.url(_PREVIOUS)
    return state.storage.read_json(url) if state.storage.exists(url) else None


def earlier_decisions(state: State) -> list[Decision]:
    return [Decision(**row) for row in _rows(state.storage.read(state.url(DECISIONS)))]


def earlier_examples(state: State) -> list[Example]:
    return [Example(**row) for row in _rows(state.storage.read(state.url(EXAMPLES)))]
