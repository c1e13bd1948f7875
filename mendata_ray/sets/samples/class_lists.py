"""The names that numeric labels stand for, from classes.txt and its like."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from mendata_ray.errors import InputError
from mendata_ray.sets.samples.sources import CLASSES_FILE, Label
from mendata_ray.settings import decode_text, parse_yaml

MOST_CLASSES = 10**6
_NUMBERED = re.compile(r"([0-9]{1,6})(?:\s*[,:;=]\s*|[.)]?\s+)(\S.*)")
_HEADER = re.compile(r"(#? ?(class|label|category|id|index|number|name)[\W_]*){2,}", re.IGNORECASE)
_NUMBERED_LAST = re.compile(r"(\S.*?)\s*[,:;=\t]\s*([0-9]{1,6})")


def lines_in(raw: bytes, where: str) -> list[str]:
    return [line.strip() for line in decode_text(raw, where).strip().splitlines()]


def class_list(raw: bytes, where: str, labels: Collection[Label] = ()) -> list[str]:
    """A name to a line, or lines such as `1 airplane`. `labels` are any that are known already."""
    lines = lines_in(raw, where)
    if len(lines) < 2 or any(line in labels for line in lines):
        return lines
    for pattern, number, name in ((_NUMBERED, 1, 2), (_NUMBERED_LAST, 2, 1)):
        found = [pattern.fullmatch(line) for line in lines if line]
        if found[0] is None and len(found) > 2 and _HEADER.fullmatch(lines[0]):
            del found[0]
        if all(found):
            names = {int(match[number]): match[name] for match in found if match}
            # 20 km/h and 30 km/h are names, and so are 1 star and 2 stars.
            is_count = min(names) in (0, 1) and max(names) - min(names) + 1 == len(found)
            are_used = bool(labels) and set(labels) - {None} <= names.keys()
            if len(set(names.values())) == len(found) and (is_count or are_used):
                return _by_number(names)
    return lines


def yolo_names(raw: bytes, where: str) -> list[str] | None:
    """From a data.yaml. None if it is some other YAML file."""
    try:
        tree = parse_yaml(decode_text(raw, where), where)
    except InputError:
        return None
    names = tree.get("names") if isinstance(tree, dict) else None
    if isinstance(names, dict) and names and all(str(number).isdigit() for number in names):
        return _by_number({int(n): str(name) for n, name in names.items() if int(n) < MOST_CLASSES})
    return list(map(str, names)) if isinstance(names, list) else None


def _by_number(names: Mapping[int, str]) -> list[str]:
    """A number without a name stands for itself."""
    return [names.get(number, str(number)) for number in range(max(names, default=-1) + 1)]


def listed_classes(setting: list[str] | None, files: Mapping[str, list[str]]) -> list[str]:
    """The names that numeric labels stand for, as far as anything says."""
    lists = [setting] if setting is not None else list(files.values()) or [[]]
    longest = max(lists, key=len)
    if any(names != longest[: len(names)] for names in lists):
        raise InputError(
            f"{' and '.join(files)} differ, so one number would mean two classes. "
            "Renumber one set or, if the numbers do agree, set `data.classes`."
        )
    return [unicodedata.normalize("NFC", name) for name in longest]


def check_fit(labels: Iterable[Label], listed: list[str]) -> None:
    """A list that counts from another number than the labels would misname every class."""
    numbers = {label for label in labels if isinstance(label, int)}
    if not listed or {str(number) for number in numbers} <= {*listed} - {"0"}:
        return
    cure = "List the names in `data.classes`, from the number 0 on, with a filler for any not used."
    if max(numbers) >= len(listed) and min(numbers) > 0 and listed[0] != "0":
        raise InputError(
            f"The labels are numbers from {min(numbers)} to {max(numbers)}, but {CLASSES_FILE} or "
            f"its like has {len(listed)} names, which stand for 0 to {len(listed) - 1}. {cure}"
        )
    counts_from_1 = listed[0] == "0" and not any(name.isdigit() for name in listed[1:])
    if counts_from_1 and len(listed) > 2 and numbers == set(range(len(listed) - 1)):
        raise InputError(
            f"The labels are numbers from 0, but {CLASSES_FILE} numbers its names from 1. {cure}"
        )
