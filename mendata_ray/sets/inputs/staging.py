"""Data in memory as shards, so that it takes the same path as everything else."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from PIL import Image

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample, extension_of
from mendata_ray.images.encoding import encode
from mendata_ray.sets.formats import npz, tar
from mendata_ray.sets.inputs.datasets import EXPECTED, KEY, Stretch, Unpacking, undecoded
from mendata_ray.sets.samples.labels import claims_of
from mendata_ray.sets.samples.sample import as_key
from mendata_ray.sets.samples.sources import Inputs, Role, Row, Source, SourceLayout
from mendata_ray.sets.writers.base import as_json, without_files

SHARD_SAMPLES, SHARD_BYTES = 2500, 2**26
TRIED = 256  # samples
# The image's field is named, since another column may hold images too.
LAYOUT = SourceLayout(image="png;jpg;gif;tif;webp;avif;heic;heif")
# What the shards themselves call the two, and so what the settings could always name.
_OWN_FIELDS = {"label": "cls", "image": "png"}
_ARROW_TYPES: dict[tuple[type, ...], pa.DataType] = {  # by the types of a column's cells
    (bool,): pa.bool_(),
    (int,): pa.int64(),
    (float,): pa.float64(),
    (float, int): pa.float64(),
    (str,): pa.string(),
    (date,): pa.date32(),
    (datetime,): pa.timestamp("us"),
}


class Staging:
    def __init__(self, sets: Mapping[Role, Any], config: DataConfig, inputs: Inputs) -> None:
        self.config, self.inputs = config, inputs
        self._types: dict[str, set[type]] = {}  # of each column's cells
        self.stretches = {
            role: Unpacking(f"The {role} set", config, inputs).stretches(undecoded(data))
            for role, data in sets.items()
        }
        # The untrusted set's numbers hold, and the others are matched to them by name.
        self.numbers: dict[str, int] = {}
        self.names: list[str] = []
        for role in sorted(self.stretches, reverse=True):
            for stretch in self.stretches[role]:
                self.names += [n for n in stretch.names if n not in self.numbers]
                self.numbers = {name: number for number, name in enumerate(self.names)}
        if self.names:
            inputs.class_lists["the classes of the data in memory"] = self.names
        for name, own in _OWN_FIELDS.items() if sets else ():
            if getattr(config, name) == own:
                inputs.applied.add(f"data.{name}")
            elif f"data.{name}" not in inputs.applied:
                inputs.inapplicable.setdefault(f"data.{name}", "the data in memory has no columns")

    def stage(self, role: Role, folder: Path) -> list[Source]:
        """Write shards under `folder`, named by their contents. Keys are ids, or `role-index`."""
        entries, sources = self._entries(role), list[Source]()
        setting = "none" if self.config.label == "none" else None
        origin = next((s.origin for s in self.stretches[role] if not setting), "nowhere")
        layout = replace(LAYOUT, origin=origin, setting=setting)
        while batch := self._next_shard(entries):
            fingerprint = hashlib.sha256(batch).hexdigest()[:16]
            path = folder / f"{fingerprint}.tar"
            path.write_bytes(batch + tar.END)
            name = f"<{role} in memory, part {len(sources)}>"
            sources.append(Source(role, str(path), name, len(batch), fingerprint, layout=layout))
        if not sources:
            raise InputError(f"The {role} set is empty. {EXPECTED}")
        return sources

    def _next_shard(self, entries: Iterator[bytes]) -> bytearray:
        shard = bytearray()
        for entry in itertools.islice(entries, SHARD_SAMPLES):
            shard += entry
            if len(shard) >= SHARD_BYTES:
                break
        return shard

    def _entries(self, role: Role) -> Iterator[bytes]:
        indices = itertools.count()
        for stretch in self.stretches[role]:
            renumbered, items = self._renumbered(stretch, role), _copied(stretch, indices, role)
            # Whether labels are tags is told from the first few, so that all are stored alike.
            first, are_tags = [], False
            for item in itertools.islice(items, TRIED):
                first.append(item)
                are_tags = self.config.label != "none" and _is_several(item.label)
                if are_tags or isinstance(_as_cell(item.label), int | str):
                    break
            for index, fields, label, row in itertools.chain(first, items):
                with _blaming(index, role):
                    text = None if are_tags else self._label_text(label)
                if are_tags:
                    row |= {"label": _as_cell(label)}
                elif text is not None or row:  # or another column might be taken for the label
                    fields["cls"] = renumbered.get(
                        text or "", "-1" if text is None else text
                    ).encode()
                id = row.pop(KEY, None)
                id = row.get(self.config.key or KEY, id)
                key = f"{role}-{index:08d}" if id in (None, "") else as_key(str(id))
                if row := without_files(row, fields):
                    fields["json"] = as_json(row)
                for column, cell in row.items():
                    self._types.setdefault(column, set()).add(type(cell))
                yield b"".join(tar.entry(f"{key}.{f}", d) for f, d in fields.items())

    def schema(self) -> bytes:
        """Of the columns that were staged and have one plain type, for Parquet to keep."""
        own = {name: tuple(sorted(x - {type(None)}, key=str)) for name, x in self._types.items()}
        typed = {name: _ARROW_TYPES[types] for name, types in own.items() if types in _ARROW_TYPES}
        return bytes(pa.schema(typed).serialize()) if typed else b""

    def _label_text(self, label: Any) -> str | None:
        try:
            text = _as_text(label)
        except ValueError:
            if self.config.label != "none":
                raise
            return None
        return None if text == "nan" and not isinstance(label, str) else text

    def _renumbered(self, stretch: Stretch, role: Role) -> dict[str, str]:
        own = stretch.names
        if self.config.classes is not None or own == self.names[: len(own)]:
            return {}
        moved = next(name for number, name in enumerate(own) if self.numbers[name] != number)
        warning = (
            f"Part or all of the {role} set numbers its classes its own way, so they were matched "
            f"by name: `{moved}` was {own.index(moved)} and is {self.numbers[moved]}. The output's "
            "classes.txt has the numbers."
        )
        if warning not in self.inputs.warnings:
            self.inputs.warnings.append(warning)
        return {str(number): str(self.numbers[name]) for number, name in enumerate(own)}


class _Item(NamedTuple):
    number: int
    fields: dict[str, bytes]
    label: Any
    row: Row


def _copied(stretch: Stretch, indices: Iterator[int], role: Role) -> Iterator[_Item]:
    """A loader may fill the same array again for the next sample."""
    for (image, label, row), index in zip(stretch.items, indices, strict=False):
        with _blaming(index, role):
            own = _as_array(label).copy() if getattr(label, "ndim", 0) else label
            item = _Item(index, dict([_as_file(image)]), own, _as_cell(row))
        yield item


@contextmanager
def _blaming(index: int, role: Role) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OSError) as error:
        raise InputError(f"Sample {index} of the {role} set: {error}.") from None


def _as_text(label: Any) -> str | None:
    if label is None or type(label).__name__ == "NAType":  # pandas has a missing value of its own
        return None
    if isinstance(label, str | bytes):
        return (label if isinstance(label, str) else label.decode()).removesuffix(".0")
    values = _as_array(label).ravel()
    if len(values) == 1 and not isinstance(values[0], dict):
        return str(values.item()).removesuffix(".0")
    if values.dtype.kind in "biuf" and np.isin(values, (0, 1)).all() and values.sum() <= 1:
        return str(values.argmax()) if values.any() else None  # one-hot
    raise ValueError(
        f"its label, {str(label)[:60]}, is not one class. Give one number, name or one-hot row "
        "for each image, or set `data.label=none`"
    )


def _is_several(label: Any) -> bool:
    """Tags, or the boxes of a detection set."""
    cell = _as_cell(label)
    if isinstance(cell, list) and len(cell) == 2 and all(x in (0, 1) for x in cell):
        return all(cell)  # one-hot, of two classes
    with suppress(BadSample):
        labels = claims_of(cell) if isinstance(cell, list | dict) else ()
        is_soft = any(isinstance(x, str) and x.startswith("0.") for x in labels)
        return len(labels) > 1 and not is_soft
    return False


def _as_cell(value: Any) -> Any:
    """As JSON can hold it, or else as a file."""
    if isinstance(value, Image.Image):
        return encode(_as_image(value))
    if isinstance(value, Mapping):
        return {str(key): _as_cell(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_as_cell(part) for part in value]
    return npz.as_cell(_as_array(value)) if hasattr(value, "__array__") else value


def _as_file(image: Any) -> tuple[str, bytes]:
    """A field's name, and its bytes."""
    if isinstance(image, Mapping):
        image = image.get("bytes") or image.get("path")
    if isinstance(image, str | Path):
        image = Path(image).read_bytes()
    if isinstance(image, bytes):
        return extension_of(image) or "png", image
    try:
        return "png", encode(_as_image(image))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{error}. {EXPECTED[:-1]}") from None


def _as_array(value: Any) -> np.ndarray:
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def _as_image(image: Any) -> Image.Image:
    if isinstance(image, Image.Image):
        storable = image.mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")
        return image if storable else image.convert("RGB")
    # Where either axis could be the channels, each library's own habit decides.
    return npz.as_image(_as_array(image), channels_lead=hasattr(image, "detach"))
