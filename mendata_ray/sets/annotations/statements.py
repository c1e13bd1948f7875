"""One walk over every value in a sample's records, to read them or to change them."""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.sets.annotations.boxes import BOX_LINE, is_xml
from mendata_ray.sets.samples.labels import is_hot
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import Row, SourceLayout, Table
from mendata_ray.sets.tables.base import Text

SHORT_LIST = 8  # items; such a list is one value, as a class's synonyms or ancestors are
SHORT_TEXT = 512  # bytes; such a field is one value
ROW = "row"
_BOX = re.compile(r"([^\W\d]\S*)((?: -?[\d.]+){4}(?: |$))")  # in a cell: n01440764 1 2 30 40


class Place(NamedTuple):
    holder: str  # a field, ROW for a row of Parquet, or a table
    keys: tuple[str, ...] = ()  # that lead to the value; none if it is the whole field
    table: Table | None = None

    @property
    def name(self) -> str:
        return self.keys[-1] if self.keys else self.holder

    def __str__(self) -> str:
        return ".".join((self.holder, *self.keys))


Visit = Callable[[Place, Any], Any]  # returns the value, or a new one


def restated(
    sample: Sample,
    layout: SourceLayout,
    visit: Visit,
    in_row: Callable[[Row, Place], Row] | None = None,
) -> Sample:
    """A record in which nothing changes keeps its very bytes. `in_row` may take each row whole."""
    in_row = in_row or partial(walk, visit=visit)
    fields = {
        name: data if name == sample.image else _in_field(name, data, visit)
        for name, data in sample.fields.items()
    }
    row = sample.row and in_row(sample.row, Place(ROW))
    entries = []
    for entry in sample.entries:
        table = layout.tables[entry.table]
        place = Place(table.family or table.name, (), table)
        entries.append(entry._replace(row=in_row(entry.row, place)))
    return replace(sample, fields=fields, row=row, entries=tuple(entries))


def walk(value: Any, place: Place, visit: Visit) -> Any:
    new: Any
    if isinstance(value, dict):
        holder, keys, table = place
        new = {k: walk(v, Place(holder, (*keys, str(k)), table), visit) for k, v in value.items()}
        return value if all(new[key] is value[key] for key in value) else new
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        new = [walk(item, place, visit) for item in value]
        return value if all(a is b for a, b in zip(new, value, strict=True)) else new
    if isinstance(value, str) and _BOX.match(value) and not _BOX.sub("", value):
        inner = place._replace(keys=(*place.keys, "class"))
        new = _BOX.sub(lambda box: f"{visit(inner, box[1])}{box[2]}", value)
        return value if new == value else new
    if isinstance(value, str | int | float) or (
        isinstance(value, list) and (len(value) <= SHORT_LIST or is_hot(value))
    ):
        return visit(place, value)
    return value


def _in_field(name: str, data: bytes, visit: Visit) -> bytes:
    is_json = name.lower().endswith("json") or data.startswith(b"{")
    if is_image_name(name) or not (
        is_json or is_xml(data) or len(data) <= SHORT_TEXT or name.lower().endswith("txt")
    ):
        return data
    try:
        text = Text(data, name)
        old = text.content
        new = (_in_json if is_json else _in_xml if is_xml(data) else _in_text)(old, name, visit)
        return data if new == old else text.encoded(new)
    except (InputError, ValueError, ElementTree.ParseError, RecursionError):
        return data  # no loader reads it either


def _in_json(text: str, name: str, visit: Visit) -> str:
    record = json.loads(text)
    new = walk(record, Place(name), visit)
    return text if new is record else json.dumps(new, ensure_ascii=text.isascii())


def _in_xml(text: str, name: str, visit: Visit) -> str:
    if "<!ENTITY" in text:  # they can expand without bound
        return text
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    root, is_changed = ElementTree.fromstring(text, parser), False
    for leaf in (x for x in root.iter() if isinstance(x.tag, str) and x.text and not len(x)):
        old = (leaf.text or "").strip()
        if (new := visit(Place(name, (leaf.tag,)), old)) is not old:
            leaf.text, is_changed = str(new), True
    declaration = text[: text.index("?>") + 2] + "\n" if text.lstrip().startswith("<?xml") else ""
    return declaration + ElementTree.tostring(root, "unicode") if is_changed else text


def _in_text(text: str, name: str, visit: Visit) -> str:
    def box(match: re.Match[str]) -> str:
        return f"{visit(Place(name, ('class',)), match[1])}{match[2]}"

    if BOX_LINE.match(text):
        return BOX_LINE.sub(box, text)
    if len(text) > SHORT_TEXT or not (old := text.strip()):
        return text
    return text.replace(old, str(visit(Place(name), old)), 1)
