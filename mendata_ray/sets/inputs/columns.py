"""Which column of a table or of a record holds the image, and which the labels."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample
from mendata_ray.sets.samples.labels import as_flag, as_list, cell_label, claims_of
from mendata_ray.sets.samples.sources import Inputs, LabelColumns, listed

Cells = Callable[[str], Sequence[Any]]  # of a column
LABEL_COLUMNS = ("label", "labels", "class", "cls", "class_id", "class_name", "category", "target")
_NO_LABELS = (
    *("", "split", "text", "txt", "caption", "prompt", "url", "path", "key", "id", "idx"),
    *("index", "width", "height", "json"),
)
_COORDINATE = re.compile(
    r"(.*[._ ])?([xy][_ ]?(m(in|ax)|[0-2]|cent(er|re))|b?box(es)?|bndbox|polygons?|segmentation"
    r"|rle([_ ]mask)?|encoded[_ ]?pixels)"
)
_OF_A_BOX = frozenset({"x", "y", "w", "h", "left", "top", "right", "bottom"})
# Where an image came from or went, and what shape it has.
_BOOKKEEPING = re.compile(
    r"(.*[_ ])?(batch|part|shard|chunk|bucket|k?fold|split|partition|subset|set|source|url|path"
    r"|file|filename|licen[sc]e|author|date|time|timestamp|year|month|day|size|area|depth|hash|md5"
    r"|sha256|captions?|description|iscrowd|annotator|title|width|height|exif|status|error"
    r"|message|vendor|supplier|provider|uploader|contributor|owner|hospital|consent)"
    r"([_ ]?(id|no|number|name|form|captured|[0-9]+))?"
    r"|is_?(train|test|val)\w*"
)


def _named(
    key: str, setting: str | None, columns: Sequence[str], where: str, inputs: Inputs
) -> str | None:
    """The column that a setting names, if it names one of these."""
    if setting is None:
        return None
    for wanted in [setting, *setting.split(";")]:
        for column in sorted(columns, key=lambda column: column != wanted):
            if column.casefold() == wanted.casefold():
                inputs.applied.add(key)
                return column
    inputs.inapplicable[key] = f"{where} has the columns {listed(columns, 12)}"
    return None


def _only(key: str, candidates: Sequence[str], where: str, more: str = "") -> str | None:
    if len(candidates) > 1:
        choices = listed([f"{key}={column}" for column in candidates], 12)
        raise InputError(
            f"{where} has several columns that could be meant. Choose: {choices}{more}."
        )
    return next(iter(candidates), None)


def image_column(
    candidates: Sequence[str], setting: str | None, where: str, inputs: Inputs
) -> str | None:
    return _named("data.image", setting, candidates, where, inputs) or _only(
        "data.image", candidates, where
    )


def may_be_label(column: str) -> bool:
    return column.casefold() not in _NO_LABELS


def is_coordinate(column: str) -> bool:
    return bool(_COORDINATE.fullmatch(column.casefold()))


def coordinates(columns: Sequence[str]) -> list[str]:
    """Alone, `y` or `left` may be a class."""
    plain = [column for column in columns if is_coordinate(column)]
    short = [column for column in columns if column.casefold() in _OF_A_BOX]
    sizes = [column for column in columns if column.casefold() in ("width", "height")]
    return plain + short * (len(short) > 1 and len(plain + short + sizes) > 3)


def could_hold_classes(column: str, cells: Sequence[Any] = ()) -> bool:
    """By its name, and by its cells: ids and captions hardly ever repeat."""
    if (
        not may_be_label(column)
        or is_coordinate(column)
        or _BOOKKEEPING.fullmatch(column.casefold())
    ):
        return False
    distinct = set(map(str, cells))
    is_unique = len(cells) > 12 and len(distinct) > 0.9 * len(cells)
    return not is_unique or bool(separator_in(distinct, column)) or _holds_lists(cells)


def holds_objects(cells: Sequence[Any]) -> bool:
    """Lists of boxes or outlines, each with its class."""
    first = next((cell[0] for cell in cells if cell and isinstance(cell, list)), None)
    return isinstance(first, dict) and ("result" in first or usual_label(list(first)) is not None)


def usual_label(columns: Sequence[str]) -> str | None:
    return next((c for name in LABEL_COLUMNS for c in columns if c.casefold() == name), None)


def label_column(
    columns: Sequence[str],
    setting: str | None,
    where: str,
    inputs: Inputs,
    declared: Sequence[str] = (),
    likely: Sequence[str] = (),
) -> str | None:
    """The named one; else one `declared` to hold classes, with a usual name, or `likely`."""
    if setting == "none":
        return None
    columns, declared, likely = (
        [column for column in own if column.casefold() not in inputs.no_labels]
        for own in (columns, declared, likely)
    )
    best = [c for c in columns if c in declared or c == "label"] if declared else columns
    return (
        _named("data.label", setting, columns, where, inputs)
        or usual_label(best)
        or _only("data.label", declared or likely, where, ", or `data.label=none`")
    )


def hot_columns(candidates: Sequence[str], cells: Cells, where: str) -> LabelColumns | None:
    """If there is a column for each class, holding 1 or 0."""
    flags = {column: list(map(as_flag, cells(column))) for column in candidates}
    flags = {c: own for c, own in flags.items() if own.count(None) <= len(own) // 16}
    for column, own in flags.items() if len(flags) > 2 else ():
        if None in own:
            raise InputError(
                f"{where} seems to be one-hot, with a column for each class, but `{column}` holds "
                f"`{cells(column)[own.index(None)]}`. Make that 1 or 0, or set `data.label`."
            )
    flags = {column: own for column, own in flags.items() if None not in own}
    ones = Counter(sum(map(bool, row)) for row in zip(*flags.values(), strict=True))
    # Beside other candidates, a few flags may only say that an image is blurred or cropped.
    is_all = len(flags) == len(candidates) > 1 and any(ones)
    if is_all or (len(flags) > 2 and set(ones) == {1}):
        return LabelColumns(tuple(flags), are_several=max(ones) > 1)
    return None


def one_column(column: str, cells: Sequence[Any], known: Collection[str]) -> LabelColumns:
    separator = separator_in({c.strip() for c in cells if isinstance(c, str)}, column, known)
    texts = {cell for cell in cells if isinstance(cell, str)}
    # What elsewhere marks a missing label is a class if it is listed, or is a code among codes.
    codes = {"NA"} if len(texts) > 2 and all(re.fullmatch("[A-Z]{0,3}", x) for x in texts) else ()
    names = {text: text for text in texts & {*(known or codes)} if cell_label(text) is None}
    return LabelColumns((column,), separator, bool(separator) or _holds_lists(cells), names)


def _holds_lists(cells: Sequence[Any]) -> bool:
    for cell in cells:
        with suppress(BadSample):
            is_list = isinstance(cell, list | dict) or (isinstance(cell, str) and as_list(cell))
            if is_list and len(claims_of(cell, cell_label)) > 1:
                return True
    return False


def separator_in(texts: Collection[str], column: str = "", known: Collection[str] = ()) -> str:
    """What divides these values into tags, if they are combinations and not names of several words.

    Tags recur in other company. The words of `small bird` and `small cat` do too, but no such name
    is just another name with a word left out. Names that are `known` for classes are never divided.
    """
    texts, names = [text for text in texts if as_list(text) is None], set(known)
    are_decimals = all(re.fullmatch(r"-?\d+,\d+", text) for text in texts if "," in text)
    for separator in "|;, +/":
        parts = ([text] if text in names else text.split(separator) for text in texts)
        sets = {frozenset(filter(None, map(str.strip, own))) for own in parts}
        several = [tags for tags in sets if len(tags) > 1]
        uses = Counter(tag for tags in sets for tag in tags)
        if not several or (separator == "," and are_decimals):
            continue
        recurring = sum(any(uses[tag] > 1 for tag in tags) for tags in several) > len(several) / 2
        if separator in "|;" or "tag" in column.casefold():
            found = recurring
        elif separator == ",":
            found = recurring and not _are_qualified_names(texts, uses)
        else:
            nested = sum(any(tags - {tag} in sets for tag in tags) for tags in several)
            is_varied = len({len(tags) for tags in several}) > 2 and 2 * len(uses) < len(sets)
            found = len(uses) < len(sets) and (2 * nested >= len(several) or is_varied)
        if found:
            return separator
    return ""


def _are_qualified_names(texts: Collection[str], uses: Counter[str]) -> bool:
    """As `Paris, France` is: a part at one end, always the same end, occurs in no other value."""
    parts = [[part.strip() for part in text.split(",")] for text in texts]
    return any(all(uses[own[end]] <= 1 for own in parts) for end in (0, -1))
