"""Columns that stand in the names of folders, as in label=cat/part-0.parquet."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

_PARTITION = re.compile(r"([^=]+)=(.*)")
_NONE = "__HIVE_DEFAULT_PARTITION__"


def values_in(path: str) -> dict[str, str | None]:
    found = filter(None, map(_PARTITION.fullmatch, path.split("/")[:-1]))
    return {
        unquote(key): None if v == _NONE else unquote(v) for key, v in (m.groups() for m in found)
    }


def above(folder: str) -> str:
    return re.sub(r"(/[^/=]+=[^/]*)+$", "", folder)


def moved(path: str, values: Mapping[str, Any], spelled: Mapping[tuple[str, str], str]) -> str:
    """The path in the partition that has these values. `spelled` has the folders that exist."""

    def folder(old: str) -> str:
        if (found := _PARTITION.fullmatch(old)) is None or (key := unquote(found[1])) not in values:
            return old
        return (
            spelled.get((key, str(values[key]))) or f"{found[1]}={quote(str(values[key]), safe='')}"
        )

    *folders, name = path.split("/")
    return "/".join([*map(folder, folders), name])


def folders_in(path: str) -> dict[tuple[str, str], str]:
    """Each by its column and value. Spark and Arrow escape different characters."""
    found = filter(None, map(_PARTITION.fullmatch, path.split("/")[:-1]))
    return {(unquote(match[1]), unquote(match[2])): match[0] for match in found}
