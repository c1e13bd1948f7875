"""Which columns of Parquet or Arrow files hold the images, the labels and the split."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, TypeVar

import pyarrow as pa

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import extension_of, is_image_name
from mendata_ray.sets.annotations.boxes import OBJECT_KEYS
from mendata_ray.sets.annotations.unexamined import MASK_WORDS
from mendata_ray.sets.formats import partitions
from mendata_ray.sets.formats.parquet import (
    Opened,
    class_names,
    holds_files,
    opened,
    rows_of,
    stored_file,
)
from mendata_ray.sets.inputs import columns
from mendata_ray.sets.samples.sources import Inputs, LabelColumns, Row, Source, SourceLayout, listed
from mendata_ray.sets.samples.splits import choose_rows
from mendata_ray.storage.doorway import Storage

T = TypeVar("T")
FILES, ROWS = 8, 2048  # that are looked at, to tell how labels are written


def _look(source: Source, storage: Storage, config: DataConfig, at: Callable[[Opened], T]) -> T:
    def attempt() -> T:
        with opened(source, storage, config) as file:
            return at(file)

    return storage.retrying(source.name, attempt)


def _batches(file: Opened, names: list[str]) -> Iterator[pa.RecordBatch]:
    return chain.from_iterable(group.batches(names) for group in file.groups if group.rows)


def image_columns(source: Source, storage: Storage, config: DataConfig) -> list[str]:
    """Those whose first cells hold images."""

    def is_image(value: Any) -> bool:
        data, path = stored_file(value)
        return bool(extension_of(data or b"")) or is_image_name(path)

    def found(file: Opened) -> list[str]:
        names = [column.name for column in file.schema if holds_files(column.type)]
        first = next(_batches(file, names), None) if names else None
        held = [c for c in names if first and any(map(is_image, first[c][:16].to_pylist()))]
        return held or [c for c in names if c in ("image", "img") or is_image_name(c)]

    return _look(source, storage, config, found)


def layout_of(
    sources: list[Source], storage: Storage, config: DataConfig, inputs: Inputs
) -> SourceLayout:
    """Of the files of one folder, by the first."""
    files, where = _Files(sources, storage, config, inputs), sources[0].name
    images = image_columns(sources[0], storage, config)
    if config.image is None and "image" in images:
        images = [name for name in images if name == "image" or not MASK_WORDS.search(name.lower())]
    if (image := columns.image_column(images, config.image, where, inputs)) is None:
        raise InputError(
            f"{where} has no column that holds images, only {listed(files.schema.names, 12)}. "
            "If it lists URLs or paths, download the images first."
        )
    split_column, splits = files.split() or ("split", None)
    labels, names = files.labels(image, split_column), class_names(files.schema)
    label = labels.columns[0] if labels else None
    if label in names:
        inputs.class_lists[f"the schema of {where}"] = names[label]
    return SourceLayout(
        "column" if labels else "none",
        f"the column{'s' if labels.columns[1:] else ''} {listed(labels.columns, 3)}"
        if labels
        else "nowhere",
        label,
        image,
        schema=files.schema.serialize().to_pybytes(),
        columns=labels,
        partitions={k: v for s in sources for k, v in partitions.folders_in(s.path).items()},
        split_column=split_column,
        splits=tuple(sorted(splits)) if splits else None,
    )


@dataclass
class _Files:
    sources: Sequence[Source]
    storage: Storage
    config: DataConfig
    inputs: Inputs

    @cached_property
    def schema(self) -> pa.Schema:
        return _look(self.sources[0], self.storage, self.config, lambda file: file.schema)

    @cached_property
    def plain(self) -> list[str]:
        """The columns that hold no files, and those that stand in the folders' names."""
        own = [column.name for column in self.schema if not holds_files(column.type)]
        return list(dict.fromkeys([*own, *self.sources[0].partition]))

    def split(self) -> tuple[str, set[str]] | None:
        where, setting = self.sources[0].name, self.config.split
        names = [name for name in self.plain if name != self.config.label]
        return choose_rows(names, self._distinct, setting, where, self.inputs)

    def _distinct(self, column: str) -> set[str]:
        def values(file: Opened) -> set[str]:
            batches = _batches(file, [column]) if column in file.schema.names else ()
            return {str(cell) for batch in batches for cell in batch[0].to_pylist()}

        if column not in self.schema.names:
            return {str(source.partition.get(column)) for source in self.sources}
        return set().union(*(_look(s, self.storage, self.config, values) for s in self.sources))

    def _some(self, names: list[str]) -> list[Row]:
        def first(file: Opened) -> list[Row]:
            own = [name for name in names if name in file.schema.names]
            rows = chain.from_iterable(map(rows_of, _batches(file, own))) if own else iter([{}])
            return list(islice(rows, ROWS))

        return [
            {**source.partition, **row}
            for source in self.sources[:: len(self.sources) // FILES + 1]
            for row in _look(source, self.storage, self.config, first)
        ]

    def _rivals(self, keys: list[str]) -> list[str]:
        """A partition may be a region or a camera. These columns have names that cut across it."""
        texts = [c.name for c in self.schema if c.type in (pa.string(), pa.large_string())]
        names = [c for c in texts if c not in keys and columns.could_hold_classes(c)]
        rows = self._some(names) if names and len(keys) == 1 else []

        def is_rival(name: str) -> bool:
            cells = [str(row.get(name)) for row in rows]
            pairs = {(str(row.get(keys[0])), str(row.get(name))) for row in rows}
            return 1 < len(set(cells)) < len(pairs) and columns.could_hold_classes(name, cells)

        return list(filter(is_rival, names))

    def labels(self, image: str, split: str) -> LabelColumns | None:
        where, setting = self.sources[0].name, self.config.label
        others = [c for c in dict.fromkeys([*self.schema.names, *self.plain]) if c != image]
        if setting is None:  # a segmentation set calls its masks `label`
            others = [name for name in others if name in self.plain]
        declared = list(class_names(self.schema))
        single = [c for c in declared if not pa.types.is_nested(self.schema.field(c).type)]
        keys = [key for key in self.sources[0].partition if key != split]
        likely = list(filter(columns.could_hold_classes, keys)) or [
            name for name in others if name in (*OBJECT_KEYS, "tags")
        ]
        declared = single or declared
        if setting is None and not declared and not columns.usual_label(others) and keys:
            likely += self._rivals(likely)
        column = columns.label_column(others, setting, where, self.inputs, declared, likely)
        if setting == "none":
            return None
        if column is not None:
            cells = [row.get(column) for row in self._some([column])]
            known = class_names(self.schema).get(column) or self.config.classes or ()
            return columns.one_column(column, cells, known)
        candidates = list(filter(columns.could_hold_classes, others))
        rows = self._some(candidates) if len(candidates) > 1 else []
        return columns.hot_columns(candidates, lambda name: [row.get(name) for row in rows], where)
