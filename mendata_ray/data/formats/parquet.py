"""Opening Parquet files, and reading from a schema what Hugging Face wrote there."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.config import DataConfig
from mendata_ray.data.formats.archives import whole
from mendata_ray.data.formats.compression import check_inflation
from mendata_ray.data.sources import SourceLayout
from mendata_ray.data.storage import Storage
from mendata_ray.errors import InputError

BATCH_BYTES = 2**22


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


@contextmanager
def opened(url: str, name: str, storage: Storage, config: DataConfig) -> Iterator[pq.ParquetFile]:
    with whole(name), storage.open_seekable(url) as file:
        watched = _Watched(file)
        try:
            parquet = pq.ParquetFile(
                watched, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
            inflated = sum(group.total_byte_size for group in groups)
            check_inflation(inflated, file.seek(0, 2), config.max_inflation)
            yield parquet
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            if watched.failed:
                raise
            raise InputError(
                f"{name} is damaged or is not Parquet: {' '.join(str(error).split())[:200]} "
                "Fetch it again, or leave it out of the sources."
            ) from None


def batches(
    parquet: pq.ParquetFile, group: int, columns: list[str] | None = None
) -> Iterator[pa.RecordBatch]:
    """Of a bounded size, however large the row group is."""
    facts = parquet.metadata.row_group(group)
    rows = min(64, max(1, BATCH_BYTES * facts.num_rows // max(facts.total_byte_size, 1)))
    return parquet.iter_batches(rows, [group], columns, use_threads=False)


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
    """By column, for those that are a `ClassLabel`."""
    with suppress(KeyError, TypeError, ValueError, AttributeError, RecursionError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {
            column: [str(name) for name in feature["names"]]
            for column, feature in features.items()
            if isinstance(feature, dict) and "names" in feature and column in schema.names
        }
    return {}


def schema_of(layout: SourceLayout) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(layout.schema))
