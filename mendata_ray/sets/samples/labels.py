"""Reading a sample's label, and matching labels between sources by class name."""

import ast
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample
from mendata_ray.sets.samples.sources import (
    CLASSES_FILE,
    Label,
    LabelColumns,
    Row,
    Tags,
    natural,
    safe,
)
from mendata_ray.settings import decode_text

LABEL_FIELDS = ("cls", "cls2", "class", "label")
JSON_KEYS = ("label", "class", "cls", "class_id", "class_name", "category")
_OBJECT_KEYS: tuple[str, ...] = (
    *JSON_KEYS,
    "category_id",
    "categories",
    "labels",
    "classTitle",
    "name",
)
_OBJECT_KEYS += ("result", "value", "choices", "rectanglelabels", "polygonlabels")  # Label Studio's
_FLAGS = dict.fromkeys(("1", "true", "yes"), True)
_FLAGS |= dict.fromkeys(("0", "false", "no", "none"), False)
_NUMBERS = re.compile(r"[0-9]{1,9}( +[0-9]{1,9})+|\[ *[0-9]{1,9}( +[0-9]{1,9})+ *\]")
UNLABELLED = ""
_MISSING = re.compile(r"|nan|NaN|NA|n/a|N/A|null|NULL|#N/A|#[A-Z/0]+[!?]")
_NUMBER = re.compile(r"-?\d{1,9}((\.\d*)?[eE][+-]\d\d?|\.00?)?")


def stated_label(key: str, fields: Mapping[str, bytes], setting: str | None) -> Any:
    """As it stands there.

    `setting` is `data.label`: a field, `json.KEY`, `folder`, `none`, or unset to look around.
    """
    if setting == "none":
        return None
    if setting == "folder":
        return key.rpartition("/")[0].rpartition("/")[2]
    if setting is not None:
        name = max((f for f in fields if setting.startswith(f"{f}.")), key=len, default="")
        value = field_text(fields[setting]) if setting in fields else None
        if value is None and name:
            value = _json(fields[name])
            for step in setting.removeprefix(f"{name}.").split("."):
                value = value.get(step) if isinstance(value, dict) else None
        if value is None:
            raise BadSample(f"it has no `{setting}`, which `data.label` names")
        return value
    by_suffix = {name.rpartition(".")[2].lower(): data for name, data in fields.items()}
    for name in LABEL_FIELDS:
        if name in by_suffix:
            return field_text(by_suffix[name])
    record = _json(by_suffix["json"]) if "json" in by_suffix else None
    if isinstance(record, dict):
        return next((record[name] for name in JSON_KEYS if name in record), None)
    return None


def claims_of(value: Any, single: Callable[[Any], Label] | None = None) -> Tags:
    """Every label that a value gives, each once. `single` reads one, by default as `as_label`."""
    single = single or as_label
    if isinstance(value, str) and (items := as_list(value)) is not None:
        value = items
    if isinstance(value, dict):  # a box, or a list for each property of all boxes
        if (key := next((key for key in _OBJECT_KEYS if key in value), None)) is None:
            raise BadSample("its label is not a class or a list of them; `data.label` can name one")
        inner = value[key]  # the classes of three boxes may well be 0, 1 and 0
        value = [{key: item} for item in inner] if isinstance(inner, list) else [inner]
    if not isinstance(value, list):
        return () if (label := single(value)) is None else (label,)
    if is_hot(value):
        return tuple(number for number, flag in enumerate(value) if flag)
    return tuple(dict.fromkeys(label for item in value for label in claims_of(item, single)))


def as_list(text: str) -> list[Any] | None:
    """A list that was written as text: `[3, 7]`, `['cat', 'dog']` or `3 7`."""
    if _NUMBERS.fullmatch(text := text.strip()):
        return list(map(int, re.findall("[0-9]+", text)))
    if text.startswith("[") and text.endswith("]"):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return list(parse(text))
    return None


def is_hot(values: list[Any]) -> bool:
    """A 1 or a 0 for each class. Two could also be the tags 0 and 1."""
    return len(values) > 2 and all(isinstance(v, int | float) and v in (0, 1) for v in values)


def claims_in(row: Row, labels: LabelColumns, single: Callable[[Any], Label]) -> Tags:
    if len(labels.columns) > 1:
        hot = (name for name in labels.columns if as_flag(row.get(name)))
        return tuple(as_label(labels.names.get(name, name)) for name in hot)
    cell = row.get(labels.columns[0])
    if isinstance(cell, str) and labels.names.get(cell) == cell:
        return (cell,)
    if labels.separator and isinstance(cell, str):
        return tuple(
            dict.fromkeys(x for x in map(single, cell.split(labels.separator)) if x is not None)
        )
    return tuple(as_label(labels.names.get(str(x), x)) for x in claims_of(cell, single))


def as_flag(cell: Any) -> bool | None:
    """None if it is no yes or no. An empty or negative cell is a no."""
    with suppress(BadSample):
        return _FLAGS.get(str(cell_label(cell)).lower())
    return None


def as_id(cell: Any) -> str:
    """So that 7, 7.0 and "7" are one id."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def as_label(value: Any) -> Label:
    """A number however it is spelled, else a name. timm marks a missing label as negative."""
    if isinstance(value, list | dict):
        raise BadSample("its label is not a single value; set `data.label` to one that is, or none")
    is_missing = value is None or value != value  # NaN
    text = "" if is_missing else unicodedata.normalize("NFC", str(value).strip())
    digits = text.removeprefix("-").removesuffix(".0")
    if digits.isascii() and digits.isdigit() and len(digits) < 19:
        return None if text.startswith("-") else int(digits)
    return text or None


def cell_label(value: Any) -> Label:
    """`as_label`, for what spreadsheets and numpy write into a table."""
    if not isinstance(value, str):
        return as_label(value)
    if _MISSING.fullmatch(text := value.strip("\0 ")):
        return None
    is_whole = _NUMBER.fullmatch(text) and float(text).is_integer()
    return as_label(int(float(text)) if is_whole else text)


def field_text(data: bytes) -> str:
    try:
        return data.decode() if data.isdigit() else decode_text(data, "its label")
    except InputError:
        raise BadSample("its label is not UTF-8 text; `data.label` can name another") from None


def _json(data: bytes) -> Any:
    try:
        return json.loads(data)
    except (ValueError, RecursionError):
        raise BadSample("its JSON is not valid; `data.label` can name another label") from None


def check_are_classes(labels: Iterable[Label], known: Iterable[str]) -> None:
    """Scores and measurements are not. Names that are `known` for classes may be anything."""
    fraction = re.compile(r"-?([0-9]*[.,][0-9]*[1-9][0-9]*|[0-9.]+e-[0-9]+)")
    texts = {label for label in labels if isinstance(label, str)}.difference(known)
    if found := sorted(filter(fraction.fullmatch, texts)):
        raise InputError(
            f"Labels such as `{found[0]}` are not classes. Name another with `data.label`, or set "
            "`data.label=none`. If they are names after all, list them in `data.classes`."
        )


@dataclass(frozen=True)
class Classes:
    """Every class of a run, in order."""

    names: list[str]
    listed: list[str]  # number → name, from `data.classes` or classes.txt
    folders: dict[str, str] = field(
        default_factory=dict
    )  # name → its folder, as the input spells it

    def name(self, label: Label) -> str:
        if isinstance(label, int) and label < len(self.listed):
            return self.listed[label]
        return UNLABELLED if label is None else str(label)

    @property
    def unlabelled(self) -> int | None:
        """The position of the class that samples without a label form, if there are any."""
        return self.names.index(UNLABELLED) if UNLABELLED in self.names else None

    def with_folders(self, folders: Iterable[str]) -> "Classes":
        return replace(self, folders={self.name(as_label(folder)): folder for folder in folders})

    def folder(self, label: Label) -> str:
        """The name of its class's folder, spelled as in the input if that is a single folder."""
        own = self.folders.get(name := self.name(label))
        return own if own and "/" not in own else safe(name)

    def numbering(self) -> list[str]:
        """Number → name, for samples whose label is not stored in a field of their own."""
        known = {*self.listed, UNLABELLED}
        names = [name for name in self.names if name not in known]
        if empty := self.folders.keys() - {*self.names, *self.listed}:
            names = sorted([*names, *empty])
        return self.listed + names

    def named_numbering(self) -> list[str]:
        """`numbering`, or nothing if the classes are known by their numbers alone."""
        return self.numbering() if self.listed or not self._is_numbered else []

    def number(self, label: Label) -> int:
        """In the output; -1 for no label."""
        if isinstance(label, int) and (self._is_numbered or label < len(self.listed)):
            return label
        return -1 if label is None else self._numbers[self.name(label)]

    def number_of(self, name: str) -> int:
        is_numbered = name in self._numbers and not self._is_numbered
        return self._numbers[name] if is_numbered else self.number(as_label(name))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.numbering())}

    @cached_property
    def _is_numbered(self) -> bool:
        """If not, a folder called 7 is a name like any other."""
        return all(map(str.isdigit, self._numbers))


def match_classes(
    reference: Counter[Label], untrusted: Counter[Label], listed: list[str], tagged: bool = False
) -> tuple[Classes, list[str]]:
    """The classes of both sets together, and warnings about how they fit.

    In a set that is `tagged`, an image that has no one class may well have several labels.
    """
    spelling = Classes([], listed)
    trusted, others = ({spelling.name(label) for label in side} for side in (reference, untrusted))
    labels = [label for label in reference + untrusted if label is not None]
    numbered = all(isinstance(label, int) for label in labels)
    # Names in the order of torchvision's ImageFolder, so that its class numbers carry over.
    rank = {name: number for number, name in enumerate(listed)}
    names = sorted(trusted | others, key=natural if numbered else None)
    names.sort(key=lambda name: rank.get(name, len(rank)))
    trusted, others = trusted - {UNLABELLED}, others - {UNLABELLED}
    if trusted and others and not trusted & others:
        raise InputError(
            f"The reference's classes (such as `{min(trusted)}`) and the untrusted set's (such as "
            f"`{min(others)}`) have nothing in common. If one has numbers and the other names, "
            f"list the names in order in `data.classes` or a {CLASSES_FILE} beside the shards."
        )
    warnings = []
    if not labels and not tagged:
        warnings.append(
            "No labels were found, so all samples are searched as one class, which is less "
            "sensitive. If there are labels, `data.label` says where."
        )
    elif not tagged and (missing := reference[None] + untrusted[None]):
        warnings.append(f"{missing:,} sample(s) have no label and count as a class of their own.")
    if reference and (absent := sorted(others - trusted)):
        warnings.append(
            f"The reference has no samples of {len(absent)} class(es), such as `{absent[0]}`. "
            "They are tested as if there were no reference."
        )
    return Classes(names, listed), warnings
