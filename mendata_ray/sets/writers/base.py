"""What the writers share."""

import base64
import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any, TypeVar

from mendata_ray.errors import MendataError
from mendata_ray.images.decoding import extension_of
from mendata_ray.manifest import Record
from mendata_ray.sets.formats.parquet import stored_file
from mendata_ray.sets.samples.labels import Classes, as_id
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import Row, Table, safe
from mendata_ray.storage.doorway import Storage

T = TypeVar("T")


@dataclass(frozen=True)
class Destination:
    storage: Storage
    output: str
    classes: Classes

    def put(self, path: str, data: bytes, samples: int = 0) -> Record:
        self.storage.write(f"{self.output}/{path}", data)
        checksum = hashlib.sha256(data).hexdigest()
        return {"path": path, "bytes": len(data), "sha256": checksum, "samples": samples}

    def stream(
        self, path: str, samples: Iterator[T], fill: Callable[[IO[bytes], Iterator[T]], int]
    ) -> list[Record]:
        """A file that `fill` writes, returning its count. None if empty: loaders refuse those."""
        if (first := next(samples, None)) is None:
            return []
        with self.storage.publish(f"{self.output}/{path}") as file:
            count = fill(file, chain([first], samples))
            size = file.seek(0, 2)
            file.seek(0)
            checksum = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
        return [{"path": path, "bytes": size, "sha256": checksum, "samples": count}]


def numbered(piece: Piece, suffix: str) -> str:
    """Across the run, since inputs in different folders may have one name."""
    return f"data/{piece.index:06d}-{piece.role}.{suffix}"


def lost(what: str) -> MendataError:
    return MendataError(
        f"The output does not match the input: {what}. The run has stopped rather than lose "
        "anything, and the input is untouched. Another `output.format` may work."
    )


def fields_with_rows(sample: Sample, piece: Piece) -> dict[str, bytes]:
    """Away from its tables, whatever else a sample's rows said goes into fields of its own.

    One row becomes `json`. Several become `rows.json`, by the names of their tables.
    """
    layout, fields = piece.source.layout, dict(sample.fields)
    rows: dict[str, list[Row]] = defaultdict(list)
    if sample.row and (sample.tags or sample.row.keys() - {layout.setting}):
        rows[""].append(sample.row)
    for entry in sample.entries:
        table = layout.tables[entry.table]
        label = table.labels.columns[:1] if table.labels and not sample.tags else ()
        if entry.row.keys() - {table.image, *label}:
            rows[table.name].append(_with_category(entry.row, table))
    plain = {name: [without_files(row, fields) for row in own] for name, own in rows.items()}
    if first := next(iter(plain.values()), None):
        if len(first) == 1:
            fields["row.json" if "json" in fields else "json"] = as_json(first[0])
        if len(first) > 1 or len(plain) > 1:
            fields["rows.json"] = as_json(plain)
    return fields


def _with_category(row: Row, table: Table) -> Row:
    """COCO names its classes in a list of their own, which belongs to no sample."""
    name = table.categories.get(as_id(row.get("category_id")))
    return row if name is None else {**row, "category_name": name}


def without_files(row: Row, fields: dict[str, bytes]) -> Row:
    """A cell that holds a file becomes one of the `fields`."""
    plain = {}
    for column, value in row.items():
        is_file = isinstance(value, bytes) or (isinstance(value, dict) and "bytes" in value)
        if is_file and isinstance(data := stored_file(value)[0], bytes):
            suffix = "npy" if data.startswith(b"\x93NUMPY") else extension_of(data) or "bin"
            fields[f"{safe(column)}.{suffix}"] = data
        else:
            plain[column] = value
    return plain


def as_json(value: Any) -> bytes:
    def text(other: Any) -> str:
        return base64.b64encode(other).decode() if isinstance(other, bytes) else str(other)

    return json.dumps(value, default=text).encode()
