"""What the writers share."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any, TypeVar

from mendata_ray.data.formats.parquet import stored_file
from mendata_ray.data.images import extension_of
from mendata_ray.data.labels import Classes
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, table_of
from mendata_ray.data.sources import safe
from mendata_ray.data.storage import Storage
from mendata_ray.manifest import Record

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


def fields_with_row(sample: Sample, piece: Piece) -> dict[str, bytes]:
    """Away from its table, whatever else a sample's row said goes into fields of its own."""
    table, fields = table_of(sample, piece), dict(sample.fields)
    known = {piece.source.layout.setting} if table is None else {table.image, table.label}
    if not (row := sample.row) or row.keys() <= known:
        return fields
    plain: dict[str, Any] = {}
    for column, value in row.items():
        is_file = isinstance(value, bytes) or (isinstance(value, dict) and "bytes" in value)
        if is_file and isinstance(data := stored_file(value)[0], bytes):
            fields[f"{safe(column)}.{extension_of(data) or 'bin'}"] = data
        else:
            plain[column] = value
    fields["row.json" if "json" in fields else "json"] = json.dumps(plain, default=str).encode()
    return fields
