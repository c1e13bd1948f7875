"""Parquet, as Hugging Face `datasets` reads it."""

import json
from collections.abc import Iterable, Iterator
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.data.formats.parquet import stored_file
from mendata_ray.data.images import is_image_name
from mendata_ray.data.labels import Classes
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample
from mendata_ray.data.sample_table import printable
from mendata_ray.data.writers.base import Destination, fields_with_row, numbered
from mendata_ray.manifest import Record

GROUP_BYTES, GROUP_ROWS = 2**24, 1000
_FILE = pa.struct([("bytes", pa.binary()), ("path", pa.string())])
_FIELD = pa.struct([("name", pa.string()), ("bytes", pa.binary())])


def write(destination: Destination, piece: Piece, samples: Iterator[Sample]) -> list[Record]:
    if piece.source.layout.keeps_schema:
        rows = (own_row(sample, piece) for sample in samples)
    else:
        schema = _schema(destination.classes)
        rows = (_new_row(sample, piece, destination.classes, schema) for sample in samples)
    return destination.stream(numbered(piece, "parquet"), rows, fill)


def own_row(sample: Sample, piece: Piece) -> pa.RecordBatch:
    """The row that it came in, with any new image or label."""
    record, image = sample.record, piece.source.layout.image
    changes: dict[Any, Any] = {}
    if sample.relabelled:
        before = {c: record[c][0] for c in sample.row or () if _may_be_label(record[c].type)}
        changes = {
            c: v for c, v in (sample.row or {}).items() if c in before and before[c].as_py() != v
        }
    data, path = stored_file(cell := record[image][0].as_py())
    if data != sample.data:
        changes[image] = cell | {"bytes": sample.data} if isinstance(cell, dict) else sample.data
        if is_image_name(path) and not path.lower().endswith(f".{sample.image}"):
            changes[image]["path"] = f"{path.rpartition('.')[0]}.{sample.image}"
    if not changes:
        return record
    columns = [
        pa.array([changes[field.name]], field.type) if field.name in changes else column
        for field, column in zip(record.schema, record.columns, strict=True)
    ]
    return pa.RecordBatch.from_arrays(columns, schema=record.schema)


def _may_be_label(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_temporal(kind))


def _schema(classes: Classes) -> pa.Schema:
    features: dict[str, Any] = {"image": {"_type": "Image"}}
    if names := classes.named_numbering():
        features["label"] = {"_type": "ClassLabel", "names": list(map(printable, names))}
    columns = {"image": _FILE, "label": pa.int64(), "key": pa.string(), "fields": pa.list_(_FIELD)}
    return pa.schema(columns, {"huggingface": json.dumps({"info": {"features": features}})})


def _new_row(sample: Sample, piece: Piece, classes: Classes, schema: pa.Schema) -> pa.RecordBatch:
    key, fields = printable(sample.key), fields_with_row(sample, piece)
    row = {
        "image": {
            "bytes": fields.pop(sample.image or ""),
            "path": printable(f"{key}.{sample.image}"),
        },
        "label": classes.number(sample.label),
        "key": key,
        "fields": [{"name": printable(name), "bytes": data} for name, data in fields.items()],
    }
    return pa.RecordBatch.from_pylist([row], schema)


def fill(file: IO[bytes], rows: Iterable[pa.RecordBatch]) -> int:
    count, writer = 0, None
    try:
        for group in _groups(rows):
            writer = writer or pq.ParquetWriter(file, group.schema, write_page_checksum=True)
            writer.write_table(group)
            count += len(group)
    finally:
        if writer is not None:
            writer.close()
    return count


def _groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Small ones, since a loader holds a whole row group in memory."""
    waiting, rows, size = [], 0, 0
    for batch in batches:
        waiting.append(batch)
        rows, size = rows + len(batch), size + batch.nbytes
        if rows >= GROUP_ROWS or size >= GROUP_BYTES:
            yield pa.Table.from_batches(waiting).combine_chunks()
            waiting, rows, size = [], 0, 0
    if waiting:
        yield pa.Table.from_batches(waiting).combine_chunks()
