"""Opening Parquet and Arrow files, and reading from a schema what Hugging Face wrote there."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.sets.formats.archives import whole
from mendata_ray.sets.formats.compression import check_inflation
from mendata_ray.sets.samples.sources import Row, Source, SourceLayout
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import is_local

BATCH_BYTES = 2**22
_STREAM_END = b"\xff\xff\xff\xff\0\0\0\0"


class _Watched:
    """Arrow raises OSError for a damaged file too, so a failure of the store is noted here."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.seek, self.tell, self.failed = file, file.seek, file.tell, False

    def read(self, size: int = -1) -> bytes:
        self.failed = True
        data = self.file.read(size)
        self.failed = False
        return data


class Group(NamedTuple):
    """Rows that are stored together."""

    rows: int
    size: int  # in bytes, uncompressed
    batches: Callable[[list[str] | None], Iterator[pa.RecordBatch]]  # of these columns, or all


class Opened(NamedTuple):
    schema: pa.Schema
    groups: Iterator[Group]  # once only, since an Arrow stream cannot go back


@contextmanager
def opened(source: Source, storage: Storage, config: DataConfig) -> Iterator[Opened]:
    url, name, container = source.url, source.name, source.container
    with whole(name), storage.open_seekable(url) as file:
        watched, size = _Watched(file), file.seek(0, 2)
        try:
            if container == "arrow":
                file.seek(0)
                # Mapped, a stream's earlier batches cost nothing to pass over.
                stream = pa.memory_map(url) if is_local(url) else pa.PythonFile(watched, "r")
                yield _arrow(stream, size, config)
                return
            parquet = pq.ParquetFile(
                watched, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            check_inflation(sum(g.size for g in groups_of(parquet)), size, config.max_inflation)
            yield Opened(parquet.schema_arrow, groups_of(parquet))
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            if watched.failed:
                raise
            raise InputError(
                f"{name} is damaged or is not {container.capitalize()}: "
                f"{' '.join(str(error).split())[:200]} "
                "Fetch it again, or leave it out of the sources."
            ) from None


def groups_of(parquet: pq.ParquetFile) -> Iterator[Group]:
    for number in range(parquet.num_row_groups):
        facts = parquet.metadata.row_group(number)
        rows = _batch_rows(facts.num_rows, facts.total_byte_size)
        batches = partial(parquet.iter_batches, rows, [number], use_threads=False)
        yield Group(facts.num_rows, facts.total_byte_size, batches)


def _arrow(stream: pa.NativeFile, size: int, config: DataConfig) -> Opened:
    is_indexed = stream.read(6) == b"ARROW1"
    stream.seek(max(size - len(_STREAM_END), 0))
    if not is_indexed and stream.read() != _STREAM_END:  # Arrow takes a cut for the end
        raise pa.ArrowInvalid("it lacks its end marker.")
    stream.seek(0)
    reader = pa.ipc.open_file(stream) if is_indexed else pa.ipc.open_stream(stream)

    def slices(batch: pa.RecordBatch, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        batch.validate(full=True)
        rows = _batch_rows(len(batch), batch.nbytes)
        own = batch if columns is None else batch.select(columns)
        return (own.slice(start, rows) for start in range(0, len(own), rows))

    def groups() -> Iterator[Group]:
        inflated = 0
        for batch in (
            map(reader.get_batch, range(reader.num_record_batches)) if is_indexed else reader
        ):
            check_inflation(inflated := inflated + batch.nbytes, size, config.max_inflation)
            yield Group(len(batch), batch.nbytes, partial(slices, batch))

    return Opened(reader.schema, groups())


def _batch_rows(rows: int, size: int) -> int:
    """So that a batch has a bounded size, however large its group is."""
    return min(64, max(1, BATCH_BYTES * rows // max(size, 1)))


def rows_of(batch: pa.RecordBatch) -> Iterator[Row]:
    def values(column: pa.Array) -> list[Any]:
        try:
            return column.to_pylist()
        except (ValueError, OverflowError):  # a time that Python cannot hold
            return [str(column.slice(at, 1)).strip("[] \n") for at in range(len(column))]

    for cells in zip(*map(values, batch.columns), strict=True):
        yield dict(zip(batch.schema.names, cells, strict=True))


def with_cells(record: pa.RecordBatch, cells: Row) -> pa.RecordBatch:
    """One row, with these new values."""
    columns = [
        pa.array([cells[field.name]], field.type) if field.name in cells else column
        for field, column in zip(record.schema, record.columns, strict=True)
    ]
    return pa.RecordBatch.from_arrays(columns, schema=record.schema)


def _is_binary(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind)
    )


def stored_file(value: Any) -> tuple[bytes | None, str]:
    """The bytes in a cell, and the path that it gives for them."""
    if isinstance(value, dict):
        return value.get("bytes"), str(value.get("path") or "")
    return value, ""


def holds_files(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return any(part.name == "bytes" and _is_binary(part.type) for part in kind)
    return _is_binary(kind)


def class_names(schema: pa.Schema) -> dict[str, list[str]]:
    """By column, for those that are a `ClassLabel` or hold a list of them."""
    with suppress(KeyError, TypeError, ValueError, AttributeError, RecursionError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        found = {column: _names(features[column]) for column in schema.names if column in features}
        return {column: names for column, names in found.items() if names is not None}
    return {}


def _names(feature: Any) -> list[str] | None:
    if isinstance(feature, dict) and isinstance(feature.get("names"), list):
        return [str(name) for name in feature["names"]]
    parts = feature.values() if isinstance(feature, dict) else feature
    inner = (_names(part) for part in parts if isinstance(part, dict | list))
    return next((names for names in inner if names is not None), None)


def schema_of(layout: SourceLayout) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(layout.schema))
