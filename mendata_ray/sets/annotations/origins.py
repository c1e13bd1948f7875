"""What ties a sample to the user's own records: its path, its id, and who supplied it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from mendata_ray.sets.annotations.captions import json_in, rows_of
from mendata_ray.sets.formats.archives import without_suffix
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import printable

USUAL_SUPPLIERS = ("supplier", "vendor", "provider")  # columns that are read without being named
LONGEST = 200  # characters of a supplier's name


def folder_level(setting: str | None) -> int | None:
    """How many folders lie above the one that `folder` or `folder.2` names."""
    found = re.fullmatch(r"folder(?:\.([1-9][0-9]?))?", setting or "")
    return int(found[1] or 1) - 1 if found else None


def path_of(sample: Sample, piece: Piece) -> str:
    """As the table that labels it spells it, or else as its folder or archive does."""
    rows = [(piece.source.layout.tables[entry.table], entry.row) for entry in sample.entries]
    for table, row in sorted(rows, key=lambda pair: pair[0].labels is None):
        if not table.by_id and row.get(table.image) is not None:
            return printable(str(row[table.image]))
    return printable(_stored_path(sample, piece))


def _stored_path(sample: Sample, piece: Piece) -> str:
    if piece.files:
        return piece.files[sample.offset].path
    is_member = piece.source.container == "shards" and piece.source.path and sample.image
    return f"{sample.key}.{sample.image}" if is_member else sample.path or sample.key


def supplier_of(sample: Sample, piece: Piece, setting: str | None) -> str | None:
    """`setting` is `data.supplier`. A URL counts as its host."""
    if setting == "none":
        return None
    values = (value_in(sample, name) for name in ([setting] if setting else USUAL_SUPPLIERS))
    name = next(filter(None, values), None)
    if name is None and (level := folder_level(setting)) is not None:
        folders = _stored_path(sample, piece).split("/")[:-1]
        name = folders[level] if level < len(folders) else None
    elif name is None and setting == "source":
        inner = piece.source.inner
        name = without_suffix((inner.path if inner else piece.name).rpartition("/")[2])
    if name and "://" in name:
        with suppress(ValueError):
            name = urlsplit(name).hostname or name
    return printable(name[:LONGEST]) if name else None


def value_in(sample: Sample, setting: str) -> str | None:
    """The text or number in a column, a field, or a key of a JSON field, as in `json.a.b`."""
    for value in _values(sample, setting):
        if isinstance(value, float):  # pandas makes floats of whole numbers beside an empty cell
            value = None if value != value else int(value) if value.is_integer() else value
        if isinstance(value, str | int | float) and (text := str(value).strip()):
            return text
    return None


def _values(sample: Sample, setting: str) -> Iterator[Any]:
    for row in [*rows_of(sample), json_in(sample, "json")]:
        yield from (cell for name, cell in row.items() if name.casefold() == setting.casefold())
    for field, data in sample.fields.items():
        if field == setting != sample.image:
            yield data.decode(errors="replace")
        elif setting.startswith(f"{field}."):
            value: Any = json_in(sample, field)
            for key in setting.removeprefix(f"{field}.").split("."):
                value = value.get(key) if isinstance(value, dict) else None
            yield value
