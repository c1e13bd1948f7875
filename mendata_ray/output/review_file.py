"""The CSV of `review.file`: a person's decisions about single images."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import pyarrow as pa

from mendata_ray.errors import InputError
from mendata_ray.output.memory import CLASS, DROP, KEEP
from mendata_ray.sets.samples.sources import listed, portable
from mendata_ray.sets.tables.base import is_garbled
from mendata_ray.sets.tables.delimited import Delimited

LARGEST = 2**26  # bytes
Row = dict[str, Any]


def place_of(piece: int, position: int) -> str:
    return f"{piece}-{position}"


def _as_typed(text: str) -> str:
    """What is left of a name once a spreadsheet or a person has had it.

    The report writes an apostrophe before anything that a spreadsheet would take for a formula.
    """
    text = portable(text.strip().removeprefix("'").replace("\\", "/")).removeprefix("./")
    return text.lstrip("0") if text.isdigit() else text


def decisions_in(
    raw: bytes, where: str, samples: Iterable[pa.Table], classes: Collection[str]
) -> dict[str, str]:
    """By each sample's place. `samples` are the parts of samples.parquet."""
    rows = _rows(raw, where, classes)
    wanted, matches = {_as_typed(row["path"]) for _, row in rows}, defaultdict(list)
    for table in samples:
        for sample in table.select(
            ["source", "path", "key", "fate", "piece", "position"]
        ).to_pylist():
            sample["path"] = sample["path"] or sample["key"]  # earlier releases stored no path
            if (name := _as_typed(sample["path"])) in wanted:
                matches[name].append(sample)
    decided: dict[str, str] = {}
    for line, row in rows:
        said = f"{where}, line {line}: `{row['path']}`"
        decision = _decision(row["decision"], classes, said)
        for sample in _meant(row, matches[_as_typed(row["path"])], said):
            place = place_of(sample["piece"], sample["position"])
            if decided.setdefault(place, decision) != decision:
                raise InputError(f"{said} has another decision further up. Keep one of the two.")
            if sample["fate"] in ("skipped", "ignored") and decision != DROP:
                raise InputError(f"{said} could not be examined, so it cannot be kept.")
    return decided


def _rows(raw: bytes, where: str, classes: Collection[str]) -> list[tuple[int, Row]]:
    """Those that have a decision, each with its line."""
    words = {KEEP, DROP, *map(_as_typed, classes)}
    dialect = Delimited.sniff(raw, f"{where}.csv", lambda cell: _as_typed(cell) in words)
    table = Delimited(raw, where, dialect) if dialect else None
    names = {str(name).casefold(): name for name in (dialect["columns"] if dialect else ())}
    names = {"path": "1", "decision": "2"} if list(names) == ["1", "2"] else names
    if table is None or not {"path", "decision"} <= names.keys():
        raise InputError(
            f"{where} holds no decisions. It needs the columns `path` and `decision`, and rows "
            f"whose decision is `{KEEP}`, `{DROP}` or the name of a class."
        )
    rows: list[tuple[int, Row]] = []
    for span, cells in zip(table.spans, table.sheets[""], strict=True):
        row: Row = {
            name: cells[names[name]] for name in ("path", "decision", "source") if name in names
        }
        if any(map(is_garbled, row.values())):
            raise InputError(f"{where}, line {span.stop} is in another encoding. Save it as UTF-8.")
        if row["decision"]:
            rows.append((span.stop, row))
    return rows


def _decision(text: str, classes: Collection[str], said: str) -> str:
    if text.casefold() in (KEEP, DROP):
        return text.casefold()
    name = text.removeprefix(CLASS)
    alike = [name] if name in classes else [x for x in classes if _as_typed(x) == _as_typed(name)]
    if len(alike) != 1:
        raise InputError(
            f"{said} has the decision `{text}`. Write `{KEEP}`, `{DROP}` or one of the classes: "
            f"{listed(list(classes), 12) or 'this set has none'}."
        )
    return CLASS + alike[0]


def _meant(row: Row, samples: list[Row], said: str) -> list[Row]:
    if source := row.get("source"):
        samples = [x for x in samples if _as_typed(x["source"]) == _as_typed(source)]
    samples = [x for x in samples if row["path"] in (x["path"], f"'{x['path']}")] or samples
    if not samples:
        raise InputError(f"{said} is the path of no sample. samples.parquet has them all.")
    if len(names := sorted({f"{x['source']}: {x['path']}" for x in samples})) > 1:
        raise InputError(
            f"{said} could be {listed(names, 3)}. Spell it exactly, and add a `source` column."
        )
    return samples
