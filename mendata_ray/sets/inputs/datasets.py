"""Data in memory as images and labels, whichever library holds it. None of them is imported."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import extension_of, is_image_name
from mendata_ray.sets.inputs.columns import image_column, label_column, may_be_label
from mendata_ray.sets.samples.sources import Inputs, Row, listed
from mendata_ray.sets.samples.splits import choose_split

KEY = "__key__"  # as WebDataset and Ray Data call a sample's id
REREAD = 64  # samples that are read twice
EXPECTED = (
    "Give paths, images of shape (n, height, width, channels) or (n, channels, height, width), "
    "a tuple (images, labels), or a data set of (image, label) pairs or of dictionaries."
)


@dataclass
class Stretch:
    """Samples whose labels are numbered one way."""

    items: Iterable[tuple[Any, Any, Row]]  # image, label, and any other columns
    names: list[str] = field(default_factory=list)  # by number
    origin: str = "the data itself"  # of the labels


@dataclass(frozen=True)
class Unpacking:
    where: str
    config: DataConfig
    inputs: Inputs

    def stretches(self, data: Any) -> list[Stretch]:
        if isinstance(data, Mapping) and all(hasattr(part, "features") for part in data.values()):
            kept = choose_split(list(data), self.config.split, self.where, self.inputs)
            return [
                s for name in data if name in (kept or data) for s in self.stretches(data[name])
            ]
        return [self._stretch(part) for part in _concatenated(data)]

    def _stretch(self, data: Any) -> Stretch:
        features = getattr(_innermost(data), "features", None)
        features = features if isinstance(features, Mapping) else {}
        named = {column: kind.names for column, kind in features.items() if hasattr(kind, "names")}
        names = getattr(_innermost(data), "classes", None)
        self._check_is_steady(data)
        items = iter(self._items(data))
        first = next(items, None)
        items = chain([] if first is None else [first], items)
        if not isinstance(first, Mapping):
            return Stretch(map(_pair, items), _texts(names))
        image, label = self._columns(first, list(named))
        others = [c for c in _columns_of(first) if c not in (image, label)]
        others += [KEY] if KEY in first else []
        rows = ((x.get(image), x.get(label), {c: x.get(c) for c in others}) for x in items)
        origin = "nowhere" if label is None else f"the column `{label}`"
        return Stretch(rows, _texts(named.get(label, names)), origin)

    def _check_is_steady(self, data: Any) -> None:
        """A random crop or flip would be stored for good, and would hide a mark from the search."""
        makes_items = hasattr(data, "__getitem__") and hasattr(data, "__len__")
        is_stored = isinstance(data, Mapping | Sequence) or hasattr(data, "ndim")
        if not makes_items or is_stored or hasattr(data, "to_batches"):
            return
        for index in range(0, len(data), len(data) // REREAD + 1):
            try:
                first, second = (_pictures_in(data[index]) for _ in range(2))
            except NotImplementedError:  # it can only be iterated
                return
            if first != second:
                raise InputError(
                    f"{self.where} gives another image each time that sample {index} is read. "
                    "Pass it without its random transforms, and apply those to the result."
                )

    def _items(self, data: Any) -> Iterable[Any]:
        if isinstance(data, tuple) and len(data) == 2 and not isinstance(data[0], tuple):
            if len(data[0]) != len(data[1]):
                counts = f"{len(data[0])} images and {len(data[1])} labels"
                raise InputError(f"{self.where} has {counts}. {EXPECTED}")
            return zip(*data, strict=True)
        if isinstance(data, Mapping):  # of columns, as in an .npz
            columns = dict(data)
            if len({len(column) for column in columns.values()}) > 1:
                raise InputError(f"The columns of {self.where.lower()} differ in length.")
            return _records(columns, zip(*columns.values(), strict=True))
        if hasattr(data, "itertuples"):  # pandas
            return _records(data.columns, data.itertuples(index=False, name=None))
        if hasattr(data, "to_batches"):  # Arrow
            return (row for batch in data.to_batches(256) for row in batch.to_pylist())
        if hasattr(data, "materialize"):  # Ray
            return data.iter_rows()
        if hasattr(data, "__iter__"):
            return data
        if not hasattr(data, "__len__"):
            raise InputError(f"{self.where} cannot be a {type(data).__name__}. {EXPECTED}")
        return (data[i] for i in range(len(data)))

    def _columns(self, first: Mapping[Any, Any], named: list[str]) -> tuple[str, str | None]:
        columns = _columns_of(first)
        held = [name for name in columns if _is_image(first[name])]
        images = held or [name for name in columns if _is_path(first[name])]
        if "image" in columns and self.config.image not in images:
            images = ["image"]
        if (image := image_column(images, self.config.image, self.where, self.inputs)) is None:
            raise InputError(f"{self.where} has no images in {listed(columns, 12)}. {EXPECTED}")
        passed = {image.casefold(), *self.inputs.no_labels}
        others = [name for name in columns if name.casefold() not in passed]
        lone = [name for name in others if len(others) == 1 and may_be_label(name)]
        label = label_column(others, self.config.label, self.where, self.inputs, named, lone)
        return image, label


def undecoded(data: Any) -> Any:
    """A Hugging Face data set that gives its images as they are stored, so that none grows."""
    if isinstance(data, Mapping) and data and all(hasattr(x, "features") for x in data.values()):
        return {name: undecoded(part) for name, part in data.items()}
    # With a transform, the images that the user means are not the stored ones.
    if hasattr(data, "cast_column") and getattr(data, "format", {}).get("type") != "custom":
        for column, kind in (data.features or {}).items():
            if type(kind).__name__ == "Image":
                data = data.with_format(None).cast_column(column, type(kind)(decode=False))
    return data


def _is_subset(data: Any) -> bool:
    return hasattr(data, "indices") and hasattr(data, "dataset")


def _innermost(data: Any) -> Any:
    return _innermost(data.dataset) if _is_subset(data) else data


def _concatenated(data: Any) -> list[Any]:
    """Each part of a ConcatDataset may number its classes its own way."""
    if hasattr(data, "cumulative_sizes"):
        return [leaf for part in data.datasets for leaf in _concatenated(part)]
    if not hasattr(_innermost(data), "cumulative_sizes"):
        return [data]
    runs: list[_Picked] = []
    for index in range(len(data)):
        leaf, at = _located(data, index)
        if not runs or runs[-1].dataset is not leaf:
            runs.append(_Picked(leaf, []))
        runs[-1].indices.append(at)
    return runs


def _located(data: Any, index: int) -> tuple[Any, int]:
    if _is_subset(data):
        return _located(data.dataset, int(data.indices[index]) % len(data.dataset))
    if not hasattr(data, "cumulative_sizes"):
        return data, index
    part = bisect_right(data.cumulative_sizes, index)
    return _located(data.datasets[part], index - [0, *data.cumulative_sizes][part])


@dataclass
class _Picked:
    dataset: Any
    indices: list[int]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, at: int) -> Any:
        return self.dataset[self.indices[at]]


def _pictures_in(item: Any) -> list[bytes]:
    values = item.values() if isinstance(item, Mapping) else _pair(item)[:1]
    arrays = (x.detach().cpu() if hasattr(x, "detach") else x for x in filter(_is_image, values))
    return [np.asarray(x).tobytes() for x in arrays if not isinstance(x, Mapping)]


def _records(columns: Iterable[Any], rows: Iterable[Iterable[Any]]) -> Iterator[dict[Any, Any]]:
    return (dict(zip(columns, row, strict=True)) for row in rows)


def _columns_of(record: Mapping[Any, Any]) -> list[str]:
    return [name for name in record if isinstance(name, str) and not name.startswith("__")]


def _pair(item: Any) -> tuple[Any, Any, Row]:
    if isinstance(item, tuple | list):
        return item[0], item[1] if len(item) > 1 else None, {}
    return item, None, {}


def _texts(names: Any) -> list[str]:
    return [str(name) for name in names] if isinstance(names, Iterable) else []


def _is_path(value: Any) -> bool:
    return isinstance(value, str | Path) and is_image_name(str(value))


def _is_image(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "bytes" in value
    if isinstance(value, bytes):
        return extension_of(value) is not None
    return isinstance(value, Image.Image) or getattr(value, "ndim", 0) in (2, 3)
