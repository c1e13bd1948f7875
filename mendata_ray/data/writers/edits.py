"""Only what changed. docs/output.md describes the files, and data/edited.py applies them."""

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

from mendata_ray.data.labels import Classes
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, digest, loadable
from mendata_ray.data.sample_table import printable
from mendata_ray.data.writers.base import Destination, as_json, numbered
from mendata_ray.data.writers.shards import stored_fields
from mendata_ray.manifest import Record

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


def write(destination: Destination, piece: Piece, everything: Iterator[Sample]) -> list[Record]:
    checks, rows, uids, classes = [], [], [], destination.classes
    for sample in (sample for sample in everything if sample.standing != "held out"):
        supplied = sample.supplied or sample
        if sample.standing != "kept":
            checks.append(UNCHECKED)
            rows += [_edit(supplied, piece) | {"drop": True}] * (sample.standing == "left out")
            continue
        fields, key = stored_fields(supplied, piece, classes), loadable(supplied.key)
        checks.append(checksum(key, fields))
        if sample.retouched or sample.relabelled or sample.key != key:
            rows.append(_edit(supplied, piece) | _changes(sample, fields, piece, classes))
        if not (sample.retouched or sample.relabelled):  # a list of ids can change nothing
            uids.append(_uid(sample))
    arrays: dict[str, Any] = {"checksums": np.array(checks, np.uint64)}
    arrays |= {} if None in uids else {"uids": np.array(uids, UID)}
    np.savez(buffer := io.BytesIO(), **arrays)
    records = [destination.put(checks_of(piece), buffer.getvalue(), sum(map(bool, checks)))]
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
    after, old_row = stored_fields(sample, piece, classes), (sample.supplied or sample).row or {}
    changed = [name for name in before | after if before.get(name) != after.get(name)]
    cells = {c: x for c, x in (sample.row or {}).items() if repr(x) != repr(old_row.get(c))}
    return {
        "new_key": as_bytes(sample.key),
        "image": sample.image if sample.retouched else None,
        "label": classes.number(sample.label) if sample.relabelled else None,
        "cells": as_json(cells).decode() if cells else None,
        "fields": [{"name": as_bytes(name), "bytes": after.get(name)} for name in changed],
    }


def _uid(sample: Sample) -> tuple[int, int] | None:
    with suppress(KeyError, ValueError, TypeError, RecursionError):
        uid = (sample.row or json.loads(sample.fields["json"]))["uid"]
        if re.fullmatch("[0-9a-fA-F]{32}", uid):
            return int(uid[:16], 16), int(uid[16:], 16)
    return None


def uids_to_keep(destination: Destination, pieces: Sequence[Piece]) -> bytes | None:
    """Sorted, for DataComp's resharder. None unless every such sample has one."""
    parts = []
    for piece in pieces:
        stored = destination.storage.read_arrays(
            f"{destination.output}/{checks_of(piece)}", ["uids"]
        )
        if not stored:
            return None
        parts.append(stored["uids"])
    uids = np.concatenate(parts)
    np.save(buffer := io.BytesIO(), uids[np.lexsort((uids["f1"], uids["f0"]))])
    return buffer.getvalue() if len(uids) else None
