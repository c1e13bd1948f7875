"""Only what changed. output/ applies these files.

data/PIECE-ROLE.edits.parquet   a row for each sample that changes: its `position`, `key` and
                                `digest`, and `drop` or its new `fields`, `cells` and `label`
data/inputs.json                where the inputs were divided, and the classes
checks/PIECE.npz                two hashes of each sample, and its `uid`
uids.npy                        the samples that DataComp's resharder, which cannot edit, may keep
"""

import hashlib
import io
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.manifest import Record
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, as_loaders_key, digest, loadable
from mendata_ray.sets.samples.sources import printable
from mendata_ray.sets.writers.base import Destination, as_json, numbered
from mendata_ray.sets.writers.shards import stored_fields

INPUTS = "data/inputs.json"
CHECKS, UIDS = "checks", "uids.npy"
SUFFIX = "edits.parquet"
UNCHECKED = 0  # the checksum of a sample that is not trained on
UID = np.dtype("u8,u8")  # as DataComp has them
SCHEMA = pa.schema(
    [
        ("position", pa.int32()),
        ("key", pa.string()),
        ("digest", pa.uint64()),  # of the image as supplied
        ("in_shard", pa.bool_()),  # so other loaders know it by the same key and fields
        ("drop", pa.bool_()),
        ("new_key", pa.binary()),
        ("image", pa.string()),  # the field that holds a retouched image
        ("label", pa.int64()),  # the number of a new one
        ("cells", pa.string()),  # JSON: the columns of its row that change
        ("before", pa.string()),  # JSON: what those held
        ("fields", pa.list_(pa.struct([("name", pa.binary()), ("bytes", pa.binary())]))),
    ]
)


def checks_of(piece: Piece) -> str:
    return f"{CHECKS}/{piece.index:06d}.npz"


def as_bytes(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


def checksum(key: str, fields: dict[str, bytes]) -> int:
    """Of all that a model is trained on: a caption can be swapped as well as an image."""
    total = hashlib.sha256(as_bytes(key))
    for name, data in sorted(fields.items()):
        total.update(b"\0%b\0%d\0" % (as_bytes(name), len(data)))
        total.update(data)
    return int.from_bytes(total.digest()[:8]) | 1


def identity(image: bytes, key: str = "") -> int:
    """By which a loader's sample is known to have been examined. Only a shard's has a key."""
    return digest(image) ^ digest(as_bytes(as_loaders_key(key)))


def write(destination: Destination, piece: Piece, everything: Iterator[Sample]) -> list[Record]:
    checks, rows, known, classes = [], [], [], destination.classes
    uids: dict[bool, list[Any]] = {True: [], False: []}  # by whether a list of ids can keep it
    for sample in (sample for sample in everything if sample.standing != "held out"):
        supplied = sample.supplied or sample
        uids[sample.standing == "kept" and sample.supplied is None].append(_uid(supplied))
        if sample.standing != "kept":
            checks.append(UNCHECKED)
            if sample.standing == "left out":
                rows.append(_edit(supplied, piece) | {"drop": True})
            continue
        fields, key = stored_fields(supplied, piece, classes), loadable(supplied.key)
        checks.append(checksum(key, fields))
        known.append(identity(supplied.data, supplied.key * (piece.source.container == "shards")))
        if sample.supplied is not None or sample.key != key:
            rows.append(_edit(supplied, piece) | _changes(sample, fields, piece, classes))
    arrays: dict[str, Any] = {"checksums": np.array(checks, np.uint64)}
    arrays["known"] = np.array(known, np.uint64)
    if None not in uids[True]:
        arrays["uids"] = np.array(uids[True], UID)
        arrays["other uids"] = np.array(list(filter(None, uids[False])), UID)
    np.savez(buffer := io.BytesIO(), **arrays)
    records = [destination.put(checks_of(piece), buffer.getvalue(), len(known))]
    if rows:
        pq.write_table(pa.Table.from_pylist(rows, SCHEMA), buffer := io.BytesIO())
        records.append(destination.put(numbered(piece, SUFFIX), buffer.getvalue()))
    return records


def _edit(supplied: Sample, piece: Piece) -> dict[str, Any]:
    image = supplied.fields.get(supplied.image or "")
    return {
        "position": supplied.position,
        "key": printable(supplied.key),
        "digest": None if image is None else digest(image),
        "in_shard": piece.source.container == "shards",
        "drop": False,
    }


def _changes(
    sample: Sample, before: dict[str, bytes], piece: Piece, classes: Classes
) -> dict[str, Any]:
    after, supplied = stored_fields(sample, piece, classes), sample.supplied or sample
    changed = [name for name in before | after if before.get(name) != after.get(name)]
    old, new = (x.row or (x.entries[0].row if x.entries else {}) for x in (supplied, sample))
    cells = {column: x for column, x in new.items() if repr(x) != repr(old.get(column))}
    if sample.relabelled and not cells and piece.source.layout.labels == "folders":
        # Loaders number class folders in alphabetical order, even those named by numbers.
        folders = sorted(classes.folders.get(name, name) for name in classes.names if name)
        names = (classes.name(x.label) for x in (supplied, sample))
        old, cells = ({"label": folders.index(classes.folders.get(x, x))} for x in names)
    return {
        "new_key": as_bytes(sample.key),
        "image": sample.image if sample.retouched else None,
        "label": classes.number(sample.label) if sample.relabelled else None,
        "cells": as_json(cells).decode() if cells else None,
        "before": as_json({column: old.get(column) for column in cells}).decode(),
        "fields": [{"name": as_bytes(name), "bytes": after.get(name)} for name in changed],
    }


def _uid(sample: Sample) -> tuple[int, int] | None:
    with suppress(KeyError, ValueError, TypeError, RecursionError):
        uid = (sample.row or json.loads(sample.fields["json"]))["uid"]
        if re.fullmatch("[0-9a-fA-F]{32}", uid):
            return int(uid[:16], 16), int(uid[16:], 16)
    return None


def uids_to_keep(destination: Destination, pieces: Sequence[Piece]) -> bytes | None:
    """Sorted, for DataComp's resharder. None unless every such sample has one.

    It emits all samples that have a listed uid, so one that is not unique is not listed.
    """
    urls = (f"{destination.output}/{checks_of(piece)}" for piece in pieces)
    parts = [destination.storage.read_arrays(url, ["uids", "other uids"]) for url in urls]
    if not all(parts):
        return None
    wanted, others = (np.concatenate([x[name] for x in parts]) for name in ("uids", "other uids"))
    uids, first, times = np.unique(np.r_[wanted, others], return_index=True, return_counts=True)
    np.save(buffer := io.BytesIO(), uids[(times == 1) & (first < len(wanted))])
    return buffer.getvalue() if len(wanted) else None
