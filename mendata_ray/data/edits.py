"""A run's edits as one function, for a pipeline that reads the original files itself."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.data.images import extension_of, is_image_name
from mendata_ray.data.sample import digest
from mendata_ray.data.sources import fingerprint_of
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import absolute, redact
from mendata_ray.errors import InputError
from mendata_ray.manifest import Record

Row = dict[str, Any]


def read_checked(storage: Storage, output: str, record: Record) -> bytes:
    data = storage.read(f"{output}/{record['path']}")
    if hashlib.sha256(data).hexdigest() != record["sha256"]:
        raise InputError(
            f"{redact(output)}/{record['path']} is not what the run wrote. If a review has changed "
            "it, load the result again."
        )
    return data


class _Found(NamedTuple):
    file: int
    row: int
    key: str | None  # where a loader has the same one
    drop: bool


@dataclass(frozen=True)
class Edits:
    """Knows a sample by its image's bytes, and in a shard by its key too.

    It holds only the names of the files of edits. Each process reads those on first use.
    """

    _output: str
    _files: tuple[tuple[str, str], ...] = field(repr=False, compare=False)  # path and SHA-256
    _storage: Storage = field(repr=False, compare=False)
    _id: str = field(init=False, repr=False)  # of the files, which are too many to hash each time

    def __post_init__(self) -> None:
        object.__setattr__(self, "_id", fingerprint_of(self._files))

    def keeps(self, sample: Mapping[str, Any]) -> bool:
        return self(sample) is not None

    def __call__(self, sample: Mapping[str, Any]) -> Row | None:
        """The sample as it should be trained on, or None to drop it."""
        key, images = str(sample.get("__key__", "")).removeprefix("./"), dict(self._images(sample))
        for name, data in [*images.items(), ("", None)]:
            for found in _index(self).get(key if data is None else digest(data), ()):
                # Loaders end a key at its first dot.
                if not key or found.key is None or f"{found.key}.".startswith(f"{key}."):
                    if found.drop:
                        return None
                    (edit,) = _table(self, found.file).slice(found.row, 1).to_pylist()
                    return _applied(edit, dict(sample), name)
        if not images:
            raise InputError(
                f"Sample `{key}` has no stored image among {', '.join(sample)}. Apply the edits "
                "before anything is decoded, and after any sample without an image is passed over."
            )
        return dict(sample)

    def _images(self, sample: Mapping[str, Any]) -> Iterator[tuple[str, bytes]]:
        for name, value in sample.items():
            if isinstance(value, Mapping) and "bytes" in value:  # as Hugging Face stores one
                path = value.get("path") or ""
                is_elsewhere = value["bytes"] is None and is_image_name(path)
                value = self._storage.read(absolute(path)) if is_elsewhere else value["bytes"]
                if isinstance(value, bytes):
                    yield name, value
            elif isinstance(value, bytes) and (is_image_name(name) or extension_of(value)):
                yield name, value


@lru_cache(maxsize=4)
def _table(edits: Edits, file: int) -> pa.Table:
    path, checksum = edits._files[file]
    record: Record = {"path": path, "sha256": checksum, "bytes": 0}
    data = read_checked(edits._storage, edits._output, record)
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


@lru_cache(maxsize=4)
def _index(edits: Edits) -> dict[int | str, list[_Found]]:
    """By the image's digest, or by the key of a sample that had none."""

    def rows_of(file: int) -> list[Row]:
        return list(_table(edits, file).select(["digest", "key", "in_shard", "drop"]).to_pylist())

    index = defaultdict(list)
    with ThreadPoolExecutor(16) as pool:
        for file, rows in enumerate(pool.map(rows_of, range(len(edits._files)))):
            for place, row in enumerate(rows):
                found = _Found(file, place, row["key"] if row["in_shard"] else None, row["drop"])
                index[row["key"] if row["digest"] is None else row["digest"]].append(found)
    return dict(index)


def _applied(edit: Row, sample: Row, image: str) -> Row | None:
    """None if the new label has no place in this sample, which is then safer left out."""
    fields = {own["name"].decode(errors="replace").lower(): own["bytes"] for own in edit["fields"]}
    if edit["image"] is not None:
        new, old = fields[edit["image"].lower()], sample[image]
        sample[image] = {**old, "bytes": new} if isinstance(old, Mapping) else new
    if edit["label"] is None:
        return sample
    if edit["in_shard"]:
        own = {name: data for name, data in fields.items() if not is_image_name(name)}
        fits = all(isinstance(sample.get(name), bytes) for name in own)
    elif edit["cells"] is not None:
        own = json.loads(edit["cells"])
        fits = own.keys() <= sample.keys()
    else:  # class folders, which loaders number
        own, fits = {"label": edit["label"]}, isinstance(sample.get("label"), int)
    return sample | own if own and fits else None
