"""Which column of a table or of a record holds the image, and which the label."""

from collections.abc import Sequence

from mendata_ray.data.sources import Inputs, listed
from mendata_ray.errors import InputError

LABEL_COLUMNS = ("label", "labels", "class", "cls", "class_id", "class_name", "category", "target")
_NO_LABELS = (
    "",
    "split",
    "text",
    "txt",
    "caption",
    "prompt",
    "url",
    "path",
    "key",
    "id",
    "idx",
    "index",
    "width",
    "height",
    "json",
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
    best = [c for c in columns if c in declared or c == "label"] if declared else columns
    return (
        _named("data.label", setting, columns, where, inputs)
        or usual_label(best)
        or _only("data.label", declared or likely, where, ", or `data.label=none`")
    )
