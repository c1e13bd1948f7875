"""samples.parquet: one row for every input sample, whatever became of it."""

import io
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.storage.doorway import Storage

SCHEMA = pa.schema(
    [
        ("source", pa.string()),
        ("key", pa.string()),
        ("label", pa.string()),
        ("role", pa.string()),
        ("score", pa.float32()),
        ("change_rms", pa.float32()),
        ("change_max", pa.float32()),
        ("fate", pa.string()),
        ("round", pa.int16()),
        ("note", pa.string()),
        ("piece", pa.int32()),
        ("position", pa.int32()),
        ("new_label", pa.string()),
        ("finding", pa.string()),
        ("suspected", pa.string()),
        ("tags", pa.list_(pa.string())),
        ("caption", pa.string()),
        ("path", pa.string()),
        ("supplier", pa.string()),
        ("decided_by", pa.string()),
        ("digest", pa.uint64()),
        ("written_digest", pa.uint64()),
    ]
)
ROW_GROUP = 2**15


def write_rows(storage: Storage, url: str, columns: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns, schema=SCHEMA), buffer)
    storage.write(url, buffer.getvalue())


def read_rows(storage: Storage, url: str) -> pa.Table:
    """Columns that an earlier format lacked come back empty."""
    table = pq.ParquetFile(pa.BufferReader(storage.read(url))).read(use_threads=False)
    for column in SCHEMA:
        if column.name not in table.column_names:
            table = table.append_column(column, pa.nulls(len(table), column.type))
    return table


def read_whole(storage: Storage, parts: Iterable[str]) -> pa.Table:
    return pa.concat_tables(read_rows(storage, url) for url in parts)


def batches(storage: Storage, parts: Iterable[str]) -> Iterator[pa.Table]:
    """The parts in order, gathered into tables of a useful size."""
    waiting: list[pa.Table] = []
    size = 0
    for url in parts:
        waiting.append(read_rows(storage, url))
        size += len(waiting[-1])
        if size >= ROW_GROUP:
            yield pa.concat_tables(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def join(storage: Storage, url: str, tables: Iterable[pa.Table]) -> None:
    with storage.publish(url) as file, pq.ParquetWriter(file, SCHEMA, compression="zstd") as writer:
        for table in tables:
            writer.write_table(table, ROW_GROUP)
