"""The original files with a run's edits applied: the samples that a copy in shards would hold."""

import io
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray import upgrade
from mendata_ray.config import DataConfig, load_config
from mendata_ray.errors import InputError
from mendata_ray.manifest import Manifest, Record
from mendata_ray.output.edit_function import read_checked
from mendata_ray.output.folder import read_versioned
from mendata_ray.output.loader import Purified, Samples
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.inputs import stored_layout
from mendata_ray.sets.inputs.intake import Intake
from mendata_ray.sets.inputs.placing import placed
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.pieces import Piece, make_pieces, piece_bytes
from mendata_ray.sets.samples.sample import loadable
from mendata_ray.sets.samples.sources import is_hidden
from mendata_ray.sets.writers import edits
from mendata_ray.sets.writers.base import numbered
from mendata_ray.sets.writers.shards import stored_fields
from mendata_ray.storage.doorway import Storage


def edited_set(output: str, manifest: Manifest, storage: Storage) -> Purified:
    config = load_config(manifest["config"], {"storage": storage.config.model_dump()})
    stored = read_versioned(storage, f"{output}/{edits.INPUTS}")
    files, classes = {own["path"]: own for own in manifest["files"]}, Classes(**stored["classes"])
    if stored_layout.SOURCES in files and (inputs := stored_layout.read(None, (), storage, output)):
        sources = placed(inputs.sources, (), "edits", classes.listed).sources
    else:
        sources = upgrade.reread(
            manifest,
            lambda said: Intake.of(
                stored["patterns"], output, load_config(config, said), False, Path()
            ),
        ).sources
    cuts = {int(source): starts for source, starts in stored["cuts"].items()}
    pieces = make_pieces(sources, cuts, piece_bytes(sources, config.engine.piece_mb))
    if len(pieces) != len(manifest["pieces"]):
        raise _not_as_scanned(sources[-1].name, "it has other files")
    reader = _Reader(output, files, pieces, config.data, storage, classes, upgrade.is_old(manifest))
    return Purified([files[edits.checks_of(piece)]["samples"] for piece in pieces], reader)


def _not_as_scanned(name: str, how: str) -> InputError:
    return InputError(
        f"{name} is no longer what was scanned: {how}. Put the original back, or purify again."
    )


@dataclass(frozen=True)
class _Reader:
    output: str
    files: dict[str, Record]  # of the output, by path
    pieces: list[Piece]
    config: DataConfig
    storage: Storage
    classes: Classes
    passes_over_hidden: bool  # as earlier releases did in a shard

    def __call__(self, part: int) -> Samples:
        """A file may have been copied and given a new date, so its contents have the last word."""
        piece = self.pieces[part]
        source = piece.source
        is_one_file = source.container != "folder" and source.inner is None and not source.files
        if is_one_file and self.storage.call("size", source.url) not in (None, source.size):
            raise _not_as_scanned(piece.name, "it has another size")
        with Containers(self.storage, self.config) as containers:
            yield from self._samples(piece, containers)

    def _read(self, path: str) -> bytes:
        return read_checked(self.storage, self.output, self.files[path])

    def _samples(self, piece: Piece, containers: Containers) -> Samples:
        checks = np.load(io.BytesIO(self._read(edits.checks_of(piece))))["checksums"].tolist()
        changes = {}
        if (path := numbered(piece, edits.SUFFIX)) in self.files:
            rows = pq.ParquetFile(pa.BufferReader(self._read(path))).read(use_threads=False)
            changes = {row["position"]: row for row in rows.to_pylist()}
        samples = containers.samples(piece)
        samples = (x for x in samples if not (self.passes_over_hidden and is_hidden(x.key)))
        for position, (sample, check) in enumerate(zip_longest(samples, checks)):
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
