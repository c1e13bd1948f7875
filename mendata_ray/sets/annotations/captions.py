"""A sample's captions, wherever its layout keeps them. They are only ever read."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from mendata_ray.errors import InputError
from mendata_ray.sets.annotations.boxes import BOX_LINE
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.settings import decode_text

MOST, LONGEST = 16, 1000  # captions of one image, and characters of one, that are read
_FIELDS = ("txt", "caption", "captions", "text", "caption.txt", "captions.txt")
_NAMES = (
    *("caption", "text", "txt", "alt", "sentence", "raw", "description", "prompt", "comment"),
    "title",
)
_COLUMN = re.compile(rf"({'|'.join(_NAMES)})(?:s|[_ ]?text)?(?:[_ ]?[0-9]+)?")


def captions_of(sample: Sample, setting: str | None) -> tuple[str, ...]:
    """`setting` is `data.caption`: a field, `json.KEY`, a column, `none`, or unset."""
    if setting == "none" or (sample.fields.keys() <= {sample.image, "cls"} and not rows_of(sample)):
        return ()
    found = _usual(sample) if setting is None else _named(sample, setting)
    # JSON can hold half of an emoji, which no tokenizer takes.
    texts = (" ".join(text[:LONGEST].encode(errors="replace").decode().split()) for text in found)
    return tuple(dict.fromkeys(filter(None, texts)))[:MOST]


def places_of(sample: Sample) -> list[str]:
    """What `data.caption` could name."""
    fields = [name for name in sample.fields if name != sample.image]
    keys = [f"json.{key}" for key, value in json_in(sample, "json").items() if any(_texts(value))]
    columns = [name for row in rows_of(sample) for name, cell in row.items() if any(_texts(cell))]
    return list(dict.fromkeys([*fields, *keys, *columns]))


def _usual(sample: Sample) -> list[str]:
    fields = {name.lower(): data for name, data in sample.fields.items()}
    for name in _FIELDS:
        if (lines := _lines(fields.get(name, b""))) and not BOX_LINE.match(lines[0]):
            return lines
    return [text for row in rows_of(sample) for text in _in_record(row)] or _in_record(
        json_in(sample, "json")
    )


def _named(sample: Sample, setting: str) -> list[str]:
    if setting in sample.fields:
        is_json = setting.lower().endswith("json")
        return list(_texts(_parsed(sample, setting))) if is_json else _lines(sample.fields[setting])
    for field in sample.fields:
        if setting.startswith(f"{field}."):
            value: Any = json_in(sample, field)
            for key in setting.removeprefix(f"{field}.").split("."):
                value = value.get(key) if isinstance(value, dict) else None
            return list(_texts(value))
    # The columns of data in memory have become the keys of its JSON.
    cells = (
        cell
        for row in rows_of(sample) or [json_in(sample, "json")]
        for name, cell in row.items()
        if name.casefold() == setting.casefold()
    )
    return [text for cell in cells for text in _texts(cell)]


def rows_of(sample: Sample) -> list[Mapping[str, Any]]:
    return [*filter(None, [sample.row]), *(entry.row for entry in sample.entries)]


def _in_record(record: Mapping[str, Any]) -> list[str]:
    """The columns with the most usual name, such as caption_0 to caption_4."""
    found: dict[str, list[str]] = {}
    for name, value in record.items():
        if kind := _COLUMN.fullmatch(name.casefold()):
            found.setdefault(kind[1], []).extend(_texts(value))
    return next((found[name] for name in _NAMES if found.get(name)), [])


def _texts(value: Any, depth: int = 3) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list) and depth:
        yield from (text for item in value for text in _texts(item, depth - 1))
    elif isinstance(value, dict) and depth:
        for name in _NAMES:
            if texts := list(_texts(value.get(name), depth - 1)):
                yield from texts
                return


def _lines(data: bytes) -> list[str]:
    """A crawl holds text in every encoding, and a few wrong letters do no harm here."""
    try:
        text = decode_text(data, "a caption")
    except InputError:
        text = data.decode("cp1252", errors="replace")
    return text.strip().splitlines()


def _parsed(sample: Sample, field: str) -> Any:
    with suppress(KeyError, ValueError, RecursionError):
        return json.loads(sample.fields[field])
    return None


def json_in(sample: Sample, field: str) -> dict[str, Any]:
    return record if isinstance(record := _parsed(sample, field), dict) else {}


def is_phrase(caption: str) -> bool:
    """Some scripts have no spaces between their words."""
    return " " in caption or "," in caption or not caption.isascii()
