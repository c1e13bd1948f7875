"""The original files with a run's edits applied: the samples that a copy in shards would hold."""

import io
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import webdataset

from mendata_ray.config import Config, load_config
from mendata_ray.data.containers import Containers
from mendata_ray.data.edits import read_checked
from mendata_ray.data.inputs.intake import Intake
from mendata_ray.data.labels import Classes
from mendata_ray.data.output import read_versioned
from mendata_ray.data.pieces import Piece, make_pieces, piece_bytes
from mendata_ray.data.sample import loadable
from mendata_ray.data.sources import Source
from mendata_ray.data.storage import Storage
from mendata_ray.data.writers import edits
from mendata_ray.data.writers.base import numbered
from mendata_ray.data.writers.shards import stored_fields
from mendata_ray.errors import InputError
from mendata_ray.manifest import Manifest, Record


class EditedSet(webdataset.DataPipeline, webdataset.FluidInterface):
    """Has WebDataset's `shuffle`, `decode` and the rest."""


def edited_set(output: str, manifest: Manifest, storage: Storage) -> EditedSet:
    """The inputs are looked up again, by the rules that the run had."""
    config = load_config(manifest["config"], {"storage": storage.config.model_dump()})
    stored = read_versioned(storage, f"{output}/{edits.INPUTS}")
    with tempfile.TemporaryDirectory(prefix="mendata-") as scratch:
        sources = Intake.of(stored["patterns"], output, config, True, Path(scratch)).sources
    _check_same(sources, manifest)
    cuts = {int(source): starts for source, starts in stored["cuts"].items()}
    pieces = make_pieces(sources, cuts, piece_bytes(sources, config.engine.piece_mb))
    if len(pieces) != len(manifest["pieces"]):
        raise _not_as_scanned(sources[-1].name, "it has other files")
    files = {record["path"]: record for record in manifest["files"]}
    reader = _Reader(output, files, config, storage, Classes(**stored["classes"]))
    stages = (webdataset.split_by_node, webdataset.split_by_worker, reader)
    return EditedSet(pieces.__iter__, *stages)


def _not_as_scanned(name: str, how: str) -> InputError:
    return InputError(
        f"{name} is no longer what was scanned: {how}. Put the original back, or purify again."
    )


def _check_same(sources: list[Source], manifest: Manifest) -> None:
    """A file may have been copied and given a new date, so its contents have the last word."""
    then = [(own["name"], own["bytes"]) for own in manifest["inputs"] if "bytes" in own]
    now = [(source.name, source.size) for source in sources]
    if changed := sorted(set(then).symmetric_difference(now)):
        name = changed[0][0]
        is_in_both = name in dict(then) and name in dict(now)
        raise _not_as_scanned(name, "it has another size" if is_in_both else "it is new, or gone")


@dataclass(frozen=True)
class _Reader:
    output: str
    files: dict[str, Record]  # of the output, by path
    config: Config
    storage: Storage
    classes: Classes

    def __call__(self, pieces: Iterable[Piece]) -> Iterator[dict[str, Any]]:
        with Containers(self.storage, self.config.data) as containers:
            for piece in pieces:
                yield from self._samples(piece, containers)

    def _read(self, path: str) -> bytes:
        return read_checked(self.storage, self.output, self.files[path])

    def _samples(self, piece: Piece, containers: Containers) -> Iterator[dict[str, Any]]:
        checks = np.load(io.BytesIO(self._read(edits.checks_of(piece))))["checksums"].tolist()
        changes = {}
        if (path := numbered(piece, edits.SUFFIX)) in self.files:
            rows = pq.ParquetFile(pa.BufferReader(self._read(path))).read(use_threads=False)
            changes = {row["position"]: row for row in rows.to_pylist()}
        for position, (sample, check) in enumerate(zip_longest(containers.samples(piece), checks)):
            if sample is None or check is None:
                raise _not_as_scanned(piece.name, "it has another number of samples")
            if check == edits.UNCHECKED:
                continue
            try:
                key, fields = loadable(sample.key), stored_fields(sample, piece, self.classes)
            except KeyError:  # a class that the run never saw
                key, fields = sample.key, {}
            if edits.checksum(key, fields) != check:
                raise _not_as_scanned(piece.name, f"sample `{sample.key}` has changed")
            if edit := changes.get(position):
                key = _as_text(edit["new_key"])
                fields |= {_as_text(field["name"]): field["bytes"] for field in edit["fields"]}
            named = {name.lower(): data for name, data in fields.items() if data is not None}
            yield {"__key__": key, "__url__": piece.name} | named


def _as_text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")
