"""A run's edits as one function, for a pipeline that reads the original files itself."""

import hashlib
import io
import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray import upgrade
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import extension_of, is_image_name
from mendata_ray.manifest import Record
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.labels import as_label
from mendata_ray.sets.samples.sample import as_loaders_key, digest
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.sets.writers.edits import identity
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute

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
    _checks: tuple[tuple[str, str], ...] = field(repr=False, compare=False)
    _storage: Storage = field(repr=False, compare=False)
    _id: str = field(init=False, repr=False)  # of the files, which are too many to hash each time

    def __post_init__(self) -> None:
        object.__setattr__(self, "_id", fingerprint_of(self._files, self._checks))

    def keeps(self, sample: Mapping[str, Any]) -> bool:
        return self(sample) is not None

    def __call__(self, sample: Mapping[str, Any]) -> Row | None:
        """The sample as it should be trained on, or None to drop it."""
        key, images = as_loaders_key(str(sample.get("__key__", ""))), dict(self._images(sample))
        for name, data in [*images.items(), ("", None)]:
            for found in _index(self).get(key if data is None else digest(data), ()):
                if not key or found.key in (None, key):
                    if found.drop:
                        return None
                    (edit,) = _table(self, found.file).slice(found.row, 1).to_pylist()
                    return _applied(upgrade.edit(edit), dict(sample), name)
        if not images:
            raise InputError(
                f"Sample `{key}` has no stored image among {', '.join(sample)}. Apply the edits "
                "before anything is decoded, and after any sample without an image is passed over."
            )
        if self._was_examined(key, images.values()):
            return dict(sample)
        warnings.warn(
            "The edits drop samples that the run did not examine. Did it read these files?",
            stacklevel=2,
        )
        return None

    def _was_examined(self, key: str, images: Iterable[bytes]) -> bool:
        if (known := _known(self)) is None:
            return True
        own = np.array([identity(data, x) for data in images for x in {key, ""}], np.uint64)
        return bool((known.searchsorted(own, "right") > known.searchsorted(own)).any())

    def _read(self, path: str, checksum: str) -> bytes:
        record: Record = {"path": path, "sha256": checksum, "bytes": 0}
        return read_checked(self._storage, self._output, record)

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
    data = edits._read(*edits._files[file])
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


@lru_cache(maxsize=4)
def _known(edits: Edits) -> np.ndarray | None:
    """The `identity` of every sample that is kept, in order. None if the run did not store it."""
    with ThreadPoolExecutor(16) as pool:
        files = pool.map(lambda file: edits._read(*file), edits._checks)
        parts = [np.load(io.BytesIO(data)).get("known") for data in files]
    return None if any(part is None for part in parts) else np.sort(np.concatenate(parts))


@lru_cache(maxsize=4)
def _index(edits: Edits) -> dict[int | str, list[_Found]]:
    """By the image's digest, or by the key of a sample that had none."""

    def rows_of(file: int) -> list[Row]:
        return list(_table(edits, file).select(["digest", "key", "in_shard", "drop"]).to_pylist())

    index = defaultdict(list)
    with ThreadPoolExecutor(16) as pool:
        for file, rows in enumerate(pool.map(rows_of, range(len(edits._files)))):
            for place, row in enumerate(rows):
                key = as_loaders_key(row["key"])
                found = _Found(file, place, key if row["in_shard"] else None, row["drop"])
                index[key if row["digest"] is None else row["digest"]].append(found)
    return dict(index)


def _applied(edit: Row, sample: Row, image: str) -> Row | None:
    """None if a change has no place in this sample, which is then safer left out."""
    fields = {own["name"].decode(errors="replace").lower(): own["bytes"] for own in edit["fields"]}
    if edit["image"] is not None:
        new, old = fields[edit["image"].lower()], sample[image]
        # `datasets` drops an image's bytes whenever its path is a file.
        sample[image] = {**old, "bytes": new, "path": None} if isinstance(old, Mapping) else new
    if edit["in_shard"]:
        own = {name: data for name, data in fields.items() if not is_image_name(name)}
        sample = {name: x for name, x in sample.items() if own.get(name, x) is not None}
        own = {name: data for name, data in own.items() if data is not None}
        fits = all(isinstance(sample.get(name), bytes) for name in own)
    else:
        own, before = json.loads(edit["cells"] or "{}"), json.loads(edit["before"])
        fits = own.keys() <= sample.keys()
        fits = fits and all(_is_like(sample[column], old) for column, old in before.items())
        own = {column: _typed_like(sample.get(column), cell) for column, cell in own.items()}
    return sample | own if fits and (own or edit["label"] is None) else None


def _is_like(cell: Any, stored: Any) -> bool:
    """A loader that numbers the classes otherwise than was foreseen must not get a number."""
    return isinstance(stored, list | dict) or as_label(str(cell)) == as_label(str(stored))


def _typed_like(cell: Any, new: Any) -> Any:
    """A table's cells are text here, and may be numbers to a loader."""
    is_number = isinstance(cell, Real) and isinstance(new, str)
    return as_label(new) if is_number and not isinstance(cell, bool) else new
