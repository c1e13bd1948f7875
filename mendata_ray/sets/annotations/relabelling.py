"""Writing a new label wherever a sample held its old one, and spelled the same way.

Only labels are rewritten. A fact of the image or its origin stays true, and stays. Any other value
that follows from the class could be either, so its sample is left out.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

from mendata_ray.images.decoding import BadSample
from mendata_ray.sets.annotations.spellings import IS_A_FACT, NAMES_A_CLASS, Spellings
from mendata_ray.sets.annotations.statements import ROW, Place, restated, walk
from mendata_ray.sets.samples.labels import (
    JSON_KEYS,
    LABEL_FIELDS,
    Classes,
    as_label,
    as_list,
    cell_label,
    claims_of,
    is_hot,
)
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import LabelColumns, Row, escapes, safe


class CannotRelabel(Exception):
    """The message says why."""


def with_label(
    sample: Sample, name: str, classes: Classes, piece: Piece, spellings: Spellings
) -> Sample:
    """Where the label is a folder or an archive, moving the sample is left to the writer."""
    change = Relabelling(classes.name(sample.label), name, classes, piece, sample.key, spellings)
    layout, new = piece.source.layout, change.in_records(sample)
    if (layout.labels, layout.setting) == ("fields", "folder"):
        return replace(new, key=change.in_key(sample.label))
    is_as_before = (new.fields, new.row, new.entries) == (sample.fields, sample.row, sample.entries)
    if is_as_before and layout.labels in ("fields", "table", "column"):
        raise CannotRelabel(f"its label has no way to say `{name}`")
    return new


@dataclass(frozen=True)
class Relabelling:
    old: str
    new: str
    classes: Classes
    piece: Piece
    key: str
    spellings: Spellings

    def in_records(self, sample: Sample) -> Sample:
        label = self.new if self.new in self.classes.listed else as_label(self.new)
        new = restated(sample, self.piece.source.layout, self.visit, self.in_row)
        return replace(new, label=label, old_label=sample.label)

    def visit(self, place: Place, value: Any) -> Any:
        spelled = self.spellings.get(str(place), {})
        follows = self.old in spelled and spelled[self.old] == value
        if not (self._is_label(place) or self._states_class(place, spelled)):
            if follows and spelled.get(self.new) != value and not IS_A_FACT.search(place.name):
                raise CannotRelabel(f"its `{place.name}` goes with its old class")
            return value
        if follows and self.new in spelled:
            return spelled[self.new]
        # Another column may hold the same number by chance, but hardly the same name.
        is_name = isinstance(value, str) and isinstance(as_label(value), str)
        return self.respelled(value) if is_name or self._is_label(place) else value

    def _states_class(self, place: Place, spelled: Mapping[str, Any]) -> bool:
        """By its name, or else by holding each class's very name, as `species` may."""
        if place.keys and (labels := self._labels(place)) and place.keys[0] in labels.columns:
            return True
        if place.name.isdigit() and place.table:  # a list with no header has no names to go by
            names, numbers = self.classes.numbering(), {k: str(x) for k, x in spelled.items()}
            are_numbers = numbers == {name: str(number) for number, name in enumerate(names)}
            own = (self.classes.name(as_label(value)) == name for name, value in spelled.items())
            is_named = re.search("label|class", place.table.path.rpartition("/")[2].lower())
            return bool(is_named or (spelled and (are_numbers or all(own))))
        holds_names = bool(spelled) and all(name == value for name, value in spelled.items())
        is_free = holds_names and not IS_A_FACT.search(place.name)
        is_one_hot = place.name in self.classes.names and set(spelled) >= {place.name}
        return is_free or is_one_hot or bool(NAMES_A_CLASS.fullmatch(place.name))

    def _labels(self, place: Place) -> LabelColumns | None:
        return self.piece.source.layout.columns if place.table is None else place.table.labels

    def _is_label(self, place: Place) -> bool:
        """Whether labels are read from here, or usually would be."""
        if place.table is not None or place.holder == ROW:
            return False
        suffix = place.holder.rpartition(".")[2].lower()
        if str(place) == self.piece.source.layout.setting:
            return True
        if place.keys:
            return suffix == "json" and len(place.keys) == 1 and place.name in JSON_KEYS
        return suffix in LABEL_FIELDS

    def in_row(self, row: Row, place: Place) -> Row:
        labels = self._labels(place)
        new: Row = walk(row, place, self.visit)
        if labels is None or labels.are_several:
            return new
        if len(labels.columns) > 1:  # one for each class
            named = {self.classes.name(as_label(labels.names.get(c, c))): c for c in labels.columns}
            if self.old not in named or self.new not in named:
                return row
            old, other = named[self.old], named[self.new]
            return new | {old: row[other], other: row[old]}
        (column,) = labels.columns
        if column not in row or new[column] != row[column]:
            return new
        cells = self.piece.source.layout.spellings.items()
        spelled = (cell for label, cell in cells if self.classes.name(label) == self.new)
        return new | {
            column: cell
            if (cell := next(spelled, None)) is not None
            else self.respelled(row[column])
        }

    def in_key(self, label: Any) -> str:
        above, _, base = self.key.rpartition("/")
        above, slash, folder = above.rpartition("/")
        # The old folder goes into the name, since the new one may hold a file called the same.
        mark = quote(folder, safe="").replace(".", "%2E")
        if isinstance(new := self.respelled(label), str) and (escapes(new) or "/" in new):
            new = safe(new)
        return f"{above}{slash}{new}/{base}~{mark}"

    def respelled(self, value: Any) -> Any:
        """The new class in the form in which `value` has the old one. Else `value` itself."""
        with suppress(BadSample):
            claims = claims_of(value, cell_label)
            if [self.classes.name(label) for label in claims] == [self.old]:
                return self._like(value, isinstance(claims[0], int))
        return value

    def _like(self, value: Any, is_number: bool) -> Any:
        if isinstance(value, str) and (items := as_list(value)) is not None:
            new = self._like(items, is_number)
            return (
                (repr if "'" in value else json.dumps)(new)
                if "[" in value
                else " ".join(map(str, new))
            )
        if isinstance(value, list) and is_hot(value):
            if (number := self._number()) >= len(value):
                raise CannotRelabel(f"its label has no place for `{self.new}`")
            one, zero = max(value), min(value)
            return [one if at == number else zero for at in range(len(value))]
        if isinstance(value, list):
            return [self.respelled(item) for item in value]
        if isinstance(value, dict):
            return {k: self.respelled(v) if k in JSON_KEYS else v for k, v in value.items()}
        new = self._number() if is_number else self.new
        return {str: str(new), bool: new == "True"}.get(type(value), new)

    def _number(self) -> int:
        if self.new in self.classes.listed:
            return self.classes.listed.index(self.new)
        if not isinstance(number := as_label(self.new), int):
            raise CannotRelabel(f"its label is a number, and the class `{self.new}` has none")
        return number
