"""JSON and XML files that describe many images, as COCO and CVAT write them.

Each array or mapping of records in such a file is a sheet.
"""

import io
import json
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.sets.samples.sources import Row
from mendata_ray.sets.tables.base import TRIED, Dialect, Document, Edits, Knows, Text

DEPTH = 3  # levels at which sheets are looked for
KEY, VALUE = "key", "value"  # the columns of a mapping from names to labels
TASK = "data"
Steps = list[str]


class Json(Document):
    """The dialect has the keys that lead to each sheet."""

    def __init__(self, raw: bytes, where: str, dialect: Dialect) -> None:
        self.text = Text(raw, where)
        self.root, self.steps = _parsed(self.text, where), dialect["sheets"]
        self.sheets = {name: _rows(self._sheet(name)) for name in self.steps}

    @classmethod
    def sniff(cls, raw: bytes, where: str, knows: Knows) -> Dialect | None:
        found = _collections(_parsed(Text(raw, where), where), [], knows)
        return {"sheets": {"/".join(steps): steps for steps in found}}

    def _sheet(self, name: str) -> Any:
        node = self.root
        for step in self.steps[name]:
            node = node[step]
        return node

    def rendered(self, edits: Mapping[str, Edits]) -> bytes:
        for name, own in edits.items():
            if isinstance(sheet := self._sheet(name), list):
                model = sheet[0] if sheet else None
                sheet[:] = own.applied(sheet, _changed) + [_like(model, row) for row in own.added]
            else:
                pairs = own.applied(sheet.items(), _changed_pair)
                model = next(iter(sheet.values()), None)
                pairs += [
                    _changed_pair(("", {} if isinstance(model, dict) else None), r)
                    for r in own.added
                ]
                sheet.clear()
                sheet.update(pairs)
        old = self.text.content
        indent = re.match(r"\s*[\[{]\r?\n([ \t]*)", old)
        new = json.dumps(self.root, indent=indent and indent[1], ensure_ascii=old.isascii())
        return self.text.encoded(new + old[len(old.rstrip()) :])


def _parsed(text: Text, where: str) -> Any:
    try:
        return json.loads(text.content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where} is not valid JSON ({error}). Repair it.") from None


def _collections(node: Any, steps: Steps, knows: Knows) -> Iterator[Steps]:
    if isinstance(node, list) or (isinstance(node, dict) and _is_by_image(node, knows)):
        yield steps
    elif isinstance(node, dict) and len(steps) < DEPTH:
        for key, child in node.items():
            yield from _collections(child, [*steps, key], knows)


def _is_by_image(mapping: dict[str, Any], knows: Knows) -> bool:
    """Whether it has a member for each image, and not one for each class or kind of record."""

    def names_one(key: str, value: Any) -> bool:
        if isinstance(value, list) and value and isinstance(value[0], str) and knows(value[0]):
            return False
        cells = value.values() if isinstance(value, dict) else ()
        return knows(key) or any(isinstance(c, str) and is_image_name(c) for c in (key, *cells))

    some = list(islice(mapping.items(), TRIED))
    return 2 * sum(names_one(*member) for member in some) > len(some)


def _rows(sheet: Any) -> list[Row]:
    if isinstance(sheet, dict):
        return [
            {KEY: key} | (value if _is_record(value) else {VALUE: value})
            for key, value in sheet.items()
        ]
    return [
        item | _inner_names(item)
        if isinstance(item, dict)
        else {str(n): cell for n, cell in enumerate(item if isinstance(item, list) else [item], 1)}
        for item in sheet
    ]


def _inner_names(item: Row) -> Row:
    """Label Studio names a task's image one level down. That gets a column, `data.image`."""
    inner = item[TASK].items() if isinstance(item.get(TASK), dict) else ()
    return {
        f"{TASK}.{k}": cell for k, cell in inner if isinstance(cell, str) and is_image_name(cell)
    }


def _is_record(value: Any) -> bool:
    return isinstance(value, dict) and KEY not in value


def _changed(item: Any, cells: Row) -> Any:
    if isinstance(item, dict):
        return item | _without_inner_names(cells, item)
    if isinstance(item, list):
        return [cells.get(str(n), cell) for n, cell in enumerate(item, 1)]
    return cells["1"]


def _like(model: Any, row: Row) -> Any:
    """A row as an item of the same kind as the `model`."""
    if isinstance(model, list):
        return list(row.values())
    return row["1"] if list(row) == ["1"] else _without_inner_names(row, row)


def _without_inner_names(cells: Row, item: Row) -> Row:
    """Such a name changes where it stands too, like any other that a row has of its image."""
    added = _inner_names(item)
    return {column: cell for column, cell in cells.items() if column not in added}


def _changed_pair(pair: tuple[str, Any], cells: Row) -> tuple[str, Any]:
    key, value = pair
    if _is_record(value):
        return cells.get(KEY, key), value | {k: cell for k, cell in cells.items() if k != KEY}
    return cells.get(KEY, key), cells.get(VALUE, value)


class Xml(Document):
    """Each element with an attribute that names an image is a row, with its children in lists."""

    def __init__(self, raw: bytes, where: str, dialect: Dialect) -> None:
        if b"<!ENTITY" in raw.replace(b"\0", b""):  # they can expand without bound
            raise InputError(f"{where} defines XML entities, which are not read. Expand them.")
        builder = ElementTree.TreeBuilder(insert_comments=True, insert_pis=True)
        try:
            self.tree = ElementTree.parse(io.BytesIO(raw), ElementTree.XMLParser(target=builder))
        except (ElementTree.ParseError, ValueError, LookupError) as error:
            raise InputError(f"{where} is not valid XML ({error}). Repair it.") from None
        self.elements = [
            (parent, child)
            for parent in self.tree.iter()
            for child in parent
            if any(map(is_image_name, child.attrib.values()))
        ]
        self.sheets = {"": [_element_row(child) for _, child in self.elements]}

    def rendered(self, edits: Mapping[str, Edits]) -> bytes:
        for number, cells in edits[""].cells.items():
            parent, element = self.elements[number]
            if cells is None:
                parent.remove(element)
            for name, new in (cells or {}).items():
                if not isinstance(new, list):
                    element.set(name, str(new))
                    continue
                for child, attributes in zip(
                    (c for c in element if c.tag == name), new, strict=True
                ):
                    child.attrib.update({key: str(value) for key, value in attributes.items()})
        buffer = io.BytesIO()
        self.tree.write(buffer, "utf-8", xml_declaration=True)
        return buffer.getvalue()


def _element_row(element: ElementTree.Element) -> Row:
    children: Row = {}
    for child in element:
        if isinstance(child.tag, str):  # a comment's is a function
            children.setdefault(child.tag, []).append(dict(child.attrib))
    return children | element.attrib
