"""The classes of the boxes in a sample's side files."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from xml.etree import ElementTree

from mendata_ray.images.decoding import BadSample
from mendata_ray.sets.samples.labels import as_label, cell_label, claims_of
from mendata_ray.sets.samples.sources import Tags

# A class and then coordinates, as YOLO and KITTI write them. `P0:` starts a calibration.
BOX_LINE = re.compile(
    r"^(\S*[^\s:])((?:[ \t]+-?[\d.]+(?:[eE][-+]?\d+)?){4,}[ \t\r]*)$", re.MULTILINE
)
OBJECT_KEYS = ("objects", "shapes", "annotations")


def is_xml(data: bytes) -> bool:
    return data.lstrip(b"\xef\xbb\xbf \r\n\t").startswith((b"<?xml", b"<annotation"))


def boxes_in(fields: Mapping[str, bytes]) -> tuple[str, Tags] | None:
    """The format of the first field that lists boxes, and their classes, each once."""
    for name, data in fields.items():
        with suppress(ValueError, LookupError, RecursionError, ElementTree.ParseError, BadSample):
            if (found := _boxes(name.lower(), data)) is not None:
                return found[0], tuple(dict.fromkeys(c for c in found[1] if c is not None))
    return None


def _boxes(name: str, data: bytes) -> tuple[str, Tags] | None:
    if name.endswith("txt") and BOX_LINE.match(text := data.decode("utf-8-sig").strip()):
        return "YOLO", tuple(cell_label(line[1]) for line in BOX_LINE.finditer(text))
    if is_xml(data) and b"<!ENTITY" not in data:
        root = ElementTree.fromstring(data)
        if root.tag == "annotation":
            return "VOC", tuple(as_label(found.text) for found in root.iterfind("object/name"))
    if name.endswith("json") and isinstance(record := json.loads(data), dict):
        for key in OBJECT_KEYS:
            if isinstance(record.get(key), list | dict):
                return "JSON", claims_of(record[key])
    return None
