"""Writing a new label wherever a sample held its old one, and spelled the same way."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any
from urllib.parse import quote

from mendata_ray.data.images import BadSample
from mendata_ray.data.labels import (
    JSON_KEYS,
    LABEL_FIELDS,
    Classes,
    Label,
    as_label,
    cell_label,
    field_text,
)
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, table_of
from mendata_ray.data.sources import escapes, safe
from mendata_ray.errors import InputError


def with_label(sample: Sample, name: str, classes: Classes, piece: Piece) -> Sample:
    """Each usual place that named the old class names the new one.

    Where the label is a folder or an archive, moving the sample is left to the writer.
    """
    layout = piece.source.layout
    setting = layout.setting if layout.labels == "fields" else None
    old = classes.name(sample.label)

    def respelled(value: Any) -> Label:
        """None if `value` is not the old class."""
        with suppress(BadSample):
            if (label := as_label(value)) is not None and classes.name(label) == old:
                return _number(name, classes, sample, piece) if isinstance(label, int) else name
        return None

    fields = dict(sample.fields)
    for field, data in sample.fields.items():
        suffix = field.rpartition(".")[2].lower()
        if field == setting or suffix in LABEL_FIELDS:
            with suppress(BadSample):
                if (new := respelled(field_text(data))) is not None:
                    fields[field] = str(new).encode()
        elif suffix == "json" or (setting or "").startswith(f"{field}."):
            paths = [[key] for key in JSON_KEYS]
            if setting and setting.startswith(f"{field}."):
                paths.append(setting.removeprefix(f"{field}.").split("."))
            fields[field] = _in_json(data, paths, respelled)
    key, label = sample.key, name if name in classes.listed else as_label(name)
    if setting == "folder":
        above, _, base = key.rpartition("/")
        above, slash, folder = above.rpartition("/")
        # The old folder goes into the name, since the new one may hold a file called the same.
        mark = quote(folder, safe="").replace(".", "%2E")
        if isinstance(new := respelled(sample.label), str) and (escapes(new) or "/" in new):
            new = safe(new)
        key = f"{above}{slash}{new}/{base}~{mark}"
    row = sample.row and _in_row(sample.row, _label_column(sample, piece), respelled)
    if row and layout.spellings and (column := _label_column(sample, piece)):
        spellings = {classes.name(own): spelled for own, spelled in layout.spellings.items()}
        row[column] = spellings.get(name, row[column])
    return replace(sample, key=key, fields=fields, row=row, label=label, relabelled=True)


def _label_column(sample: Sample, piece: Piece) -> str | None:
    table = table_of(sample, piece)
    return piece.source.layout.setting if table is None else table.label


def _in_row(
    row: dict[str, Any], column: str | None, respelled: Callable[[Any], Label]
) -> dict[str, Any]:
    """A column such as `coarse_label` may hold the same number by chance, but not the name."""
    changed = dict(row)
    for name, value in row.items():
        value = cell_label(value) if name == column and isinstance(value, str) else value
        is_name = isinstance(value, str) and isinstance(as_label(value), str)
        may_hold = name == column or (is_name and re.search("label|class|category", name.lower()))
        if may_hold and (new := respelled(value)) is not None:
            kept_as = {str: str(new), bool: new == "True"}
            changed[name] = kept_as.get(type(row[name]), new)
    return changed


def _number(name: str, classes: Classes, sample: Sample, piece: Piece) -> int:
    if name in classes.listed:
        return classes.listed.index(name)
    if not isinstance(number := as_label(name), int):
        raise InputError(
            f"{piece.name}: sample `{sample.key}` has a number for a label and belongs in "
            f"the class `{name}`, which has none. List the names in order in `data.classes`, and "
            "use a new output folder."
        )
    return number


def _in_json(data: bytes, paths: list[list[str]], respelled: Callable[[Any], Label]) -> bytes:
    try:
        record = json.loads(data)
    except (ValueError, RecursionError):  # then the label was not read from here
        return data
    changed = False
    for *steps, key in paths:
        holder = record
        for step in steps:
            holder = holder.get(step) if isinstance(holder, dict) else None
        if isinstance(holder, dict) and (new := respelled(holder.get(key))) is not None:
            holder[key], changed = str(new) if isinstance(holder[key], str) else new, True
    return json.dumps(record).encode() if changed else data
