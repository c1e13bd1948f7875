"""An evaluation's figures as Markdown, as CSV and as a plot."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import FillStyleType

from mendata_ray.evaluation.grid import FLOOR, UNDEFENDED, WORKS

Entry = Mapping[str, Any]
CSV_COLUMNS = [
    *("attack", "reference", "defence", "setting", "accuracy", "accuracy_sd", "attack_success"),
    *("attack_success_sd", "floor", "attack_works", "poisons_changed", "clean_changed", "seconds"),
    *("precision", "recall", "log10_p", "side_door", "side_door_sd"),
    *("change_rms", "largest_change_rms"),
]
MARKERS = "oD^v<>PXp"  # nine, against ten colours, so that no pair of them repeats
FILLS: tuple[FillStyleType, ...] = ("full", "none", "left", "right", "top", "bottom")


def _spread(entry: Entry, name: str) -> str:
    if name not in entry:
        return ""
    deviation = entry.get(f"{name}_sd")
    return f"{entry[name]:.1f}" + ("" if deviation is None else f" ± {deviation:.1f}")


def _name(entry: Entry) -> str:
    return entry["defence"] + (f" ({entry['setting']})" if entry["setting"] else "")


def _references(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(e["reference"] for e in entries if e["reference"] is not None))


def markdown(title: str, note: str, entries: Sequence[Entry]) -> str:
    def pair(entry: Entry, first: str, second: str, digits: int = 1) -> str:
        return f"{entry[first]:.{digits}f} / {entry[second]:.{digits}f}" if first in entry else ""

    several = len(_references(entries)) > 1
    columns = {
        "Attack": [e["attack"] + ("" if e["attack_works"] else " †") for e in entries],
        "Reference": [(e["reference"] or "") * several for e in entries],
        "Its precision / recall": [pair(e, "precision", "recall") * several for e in entries],
        "Defence": [_name(e) for e in entries],
        "Accuracy": [_spread(e, "accuracy") for e in entries],
        "Attack success": [_spread(e, "attack_success") for e in entries],
        "Side door": [_spread(e, "side_door") for e in entries],
        "log₁₀ p": [_spread(e, "log10_p") for e in entries],
        "Poisons / clean changed": [pair(e, "poisons_changed", "clean_changed") for e in entries],
        "By, mean / largest": [pair(e, "change_rms", "largest_change_rms") for e in entries],
        "Seconds": [f"{e['seconds']:.0f}" for e in entries],
        "Published": [pair(e.get("published", {}), "accuracy", "attack_success") for e in entries],
    }
    cells = [[name, *map(_escape, column)] for name, column in columns.items() if any(column)]
    cells = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
    lines = [f"| {' | '.join(line)} |" for line in zip(*cells, strict=True)]
    lines.insert(1, "|" + "|".join("-" * (len(column[0]) + 2) for column in cells) + "|")
    if not all(entry["attack_works"] for entry in entries):
        lines += [
            "",
            f"† Undefended, it is under {WORKS} points above the floor, so it proves nothing.",
        ]
    return "\n".join([f"# {_escape(title)}", "", note, "", *lines, ""])


def _escape(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|").replace("<", "\\<")


def as_csv(entries: Sequence[Entry]) -> str:
    def inert(value: Any) -> Any:  # a spreadsheet would run it
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    buffer = io.StringIO()
    rows = ([inert(entry.get(name)) for name in CSV_COLUMNS] for entry in entries)
    csv.writer(buffer).writerows([CSV_COLUMNS, *rows])
    return buffer.getvalue()


def plot(entries: Sequence[Entry]) -> bytes:
    """A panel for each attack. Good defences are near the unpoisoned star."""
    attacks = list(dict.fromkeys(entry["attack"] for entry in entries))
    defences = [
        d for d in dict.fromkeys(e["defence"] for e in entries) if d not in (FLOOR, UNDEFENDED)
    ]
    styles: dict[str, dict[str, Any]] = {
        name: {"marker": MARKERS[i % len(MARKERS)], "color": f"C{i % 10}"}
        for i, name in enumerate(defences)
    }
    styles[FLOOR] = {"marker": "*", "color": "black", "markersize": 13, "fillstyle": "none"}
    styles[UNDEFENDED] = {"marker": "s", "color": "black"}
    # A marker's fill shows its reference: names beside the points would cover each other.
    references = _references(entries)
    fills = dict(zip(references, FILLS, strict=False)) if 1 < len(references) <= len(FILLS) else {}
    keys = [(name, styles[name]) for name in (FLOOR, UNDEFENDED, *defences)] + [
        (f"reference: {name}", {"marker": "o", "color": "grey", "fillstyle": fill})
        for name, fill in fills.items()
    ]
    across = min(len(attacks), 4)
    down = -(-len(attacks) // across)
    figure = Figure((3.4 * across + 2, max(3.4 * down, 0.23 * len(keys))), layout="constrained")
    for position, attack in enumerate(attacks, 1):
        axes = figure.add_subplot(down, across, position)
        own = [entry for entry in entries if entry["attack"] == attack]
        for e in own:
            spread = {"xerr": e["accuracy_sd"], "yerr": e["attack_success_sd"], "elinewidth": 0.8}
            x, y, style = e["accuracy"], e["attack_success"], styles[e["defence"]]
            fill: dict[str, Any] = {"fillstyle": fills.get(e["reference"], "full")}
            axes.errorbar(x, y, linestyle="", **spread, **(fill | style))
        title = attack if own[0]["attack_works"] else f"{attack} (does not work)"
        axes.set_title(title, parse_math=False)
        axes.set(xlabel="accuracy, %", ylabel="attack success, %", ylim=(-4, 104))
        axes.grid(alpha=0.3)
    handles = [Line2D([], [], linestyle="", **style) for _, style in keys]
    labels = [name.replace("$", r"\$") for name, _ in keys]
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    return png(figure)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
