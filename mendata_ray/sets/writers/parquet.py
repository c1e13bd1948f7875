"""Parquet, as Hugging Face `datasets` reads it."""

import json
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.images.decoding import is_image_name
from mendata_ray.manifest import Record
from mendata_ray.sets.annotations.captions import json_in
from mendata_ray.sets.formats.parquet import rows_of, schema_of, stored_file, with_cells
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import printable
from mendata_ray.sets.writers.base import Destination, fields_with_rows, numbered

GROUP_BYTES, GROUP_ROWS = 2**24, 1000
_FILE = pa.struct([("bytes", pa.binary()), ("path", pa.string())])
_FIELD = pa.struct([("name", pa.string()), ("bytes", pa.binary())])


def write(destination: Destination, piece: Piece, samples: Iterator[Sample]) -> list[Record]:
    if piece.source.layout.keeps_schema:
        rows = (own_row(sample, piece) for sample in samples)
    else:
        layout = piece.source.layout
        is_from_memory = layout.schema and piece.source.container == "shards"
        schema = _schema(
            destination.classes, schema_of(layout) if is_from_memory else pa.schema([])
        )
        rows = (_new_row(sample, piece, destination.classes, schema) for sample in samples)
    return destination.stream(numbered(piece, "parquet"), rows, fill)


def own_row(sample: Sample, piece: Piece) -> pa.RecordBatch:
    """The row that it came in, with any new image or label."""
    record, image = sample.record, piece.source.layout.image
    changes: dict[Any, Any] = {}
    if sample.relabelled or sample.supplied is not None:
        (before,) = rows_of(record)
        cells = ((column, cell) for column, cell in (sample.row or {}).items() if column in before)
        changes = {c: cell for c, cell in cells if repr(cell) != repr(before[c])}  # NaN too
    if sample.retouched:
        path = stored_file(cell := record[image][0].as_py())[1]
        changes[image] = cell | {"bytes": sample.data} if isinstance(cell, dict) else sample.data
        if is_image_name(path):  # `datasets` prefers a file that it finds at the path
            stem, _, suffix = (path.split("/")[-1] if path[0] == "/" else path).rpartition(".")
            suffix = suffix if suffix.lower() == sample.image else sample.image or ""
            changes[image]["path"] = f"{stem}.{suffix}"
    return with_cells(record, changes) if changes else record


def _schema(classes: Classes, typed: pa.Schema) -> pa.Schema:
    """`typed` has the columns of data from memory."""
    features: dict[str, Any] = {"image": {"_type": "Image"}}
    if names := classes.named_numbering():
        features["label"] = {"_type": "ClassLabel", "names": list(map(printable, names))}
    columns = {"image": _FILE, "label": pa.int64(), "key": pa.string(), "fields": pa.list_(_FIELD)}
    columns |= {own.name: own.type for own in typed if own.name not in columns}
    return pa.schema(columns, {"huggingface": json.dumps({"info": {"features": features}})})


def _new_row(sample: Sample, piece: Piece, classes: Classes, schema: pa.Schema) -> pa.RecordBatch:
    key, fields = printable(sample.key), fields_with_rows(sample, piece)
    row = {
        "image": {
            "bytes": fields.pop(sample.image or ""),
            "path": printable(f"{key}.{sample.image}"),
        },
        "label": classes.number(sample.label),
        "key": key,
        "fields": [{"name": printable(name), "bytes": data} for name, data in fields.items()],
    }
    cells = json_in(sample, "json") if len(schema) > len(row) else {}
    for column in (column for column in schema if column.name not in row):
        cell = cells.get(column.name)
        if cell is not None and pa.types.is_temporal(column.type):
            cell = datetime.fromisoformat(cell)
        row[column.name] = cell
    return pa.RecordBatch.from_pylist([row], schema)


def fill(file: IO[bytes], rows: Iterable[pa.RecordBatch], container: str = "parquet") -> int:
    count, writer = 0, None
    try:
        for group in _groups(rows):
            if writer is None and container == "arrow":
                writer = pa.ipc.new_stream(file, group.schema)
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
