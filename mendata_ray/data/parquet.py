"""Opening Parquet files, and reading from a schema what Hugging Face wrote there."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.config import DataConfig
from mendata_ray.data.archives import whole
from mendata_ray.data.columns import image_column, label_column
from mendata_ray.data.compression import check_inflation
from mendata_ray.data.images import extension_of, is_image_name
from mendata_ray.data.sources import Inputs, Source, SourceLayout, listed
from mendata_ray.data.splits import choose_split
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
    rows = min(256, max(1, BATCH_BYTES * facts.num_rows // max(facts.total_byte_size, 1)))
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


def image_columns(parquet: pq.ParquetFile) -> list[str]:
    """Those whose first cells hold images."""
    columns = [column.name for column in parquet.schema_arrow if holds_files(column.type)]
    first = next(parquet.iter_batches(16, None, columns, use_threads=False), None)

    def is_image(value: Any) -> bool:
        data, path = stored_file(value)
        return bool(extension_of(data or b"")) or is_image_name(path)

    found = [c for c in columns if first and any(map(is_image, first[c].to_pylist()))]
    return found or [c for c in columns if c in ("image", "img") or is_image_name(c)]


def layout_of(
    sources: list[Source], storage: Storage, config: DataConfig, inputs: Inputs
) -> SourceLayout:
    """Of the files of one folder, by the first."""

    def look(source: Source, at: Callable[[pq.ParquetFile], Any]) -> Any:
        def attempt() -> Any:
            with opened(source.url, source.name, storage, config) as parquet:
                return at(parquet)

        return storage.retrying(source.name, attempt)

    where, splits = sources[0].name, None
    schema, images = look(sources[0], lambda file: (file.schema_arrow, image_columns(file)))
    if (image := image_column(images, config.image, where, inputs)) is None:
        raise InputError(
            f"{where} has no column that holds images, only {listed(schema.names, 12)}. "
            "If it lists URLs or paths, download the images first."
        )
    if "split" in schema.names:
        values = {value for source in sources for value in look(source, _splits)}
        kept = choose_split(values, config.split, f"The column `split` of {where}", inputs)
        splits = None if kept is None else tuple(sorted(kept))
    names, others = class_names(schema), [name for name in schema.names if name != image]
    label = label_column(others, config.label, where, inputs, declared=list(names))
    if label in names:
        inputs.class_lists[f"the schema of {where}"] = names[label]
    origin = "nowhere" if label is None else f"the column `{label}`"
    stored = schema.serialize().to_pybytes()
    return SourceLayout(
        "column" if label else "none", origin, label, image, schema=stored, splits=splits
    )


def _splits(parquet: pq.ParquetFile) -> set[str]:
    columns = parquet.read(["split"], use_threads=False).columns
    return {str(value) for column in columns for value in column.unique().to_pylist()}
