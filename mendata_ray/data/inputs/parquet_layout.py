"""Which columns of Parquet files hold the images, the labels and the split."""

from collections.abc import Callable
from typing import Any

import pyarrow.parquet as pq

from mendata_ray.config import DataConfig
from mendata_ray.data.formats.parquet import class_names, holds_files, opened, stored_file
from mendata_ray.data.images import extension_of, is_image_name
from mendata_ray.data.inputs.columns import image_column, label_column
from mendata_ray.data.sources import Inputs, Source, SourceLayout, listed
from mendata_ray.data.splits import choose_split
from mendata_ray.data.storage import Storage
from mendata_ray.errors import InputError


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
