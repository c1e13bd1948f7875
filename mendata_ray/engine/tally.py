"""Totals over samples.parquet, taken as it streams by, so that their size does not grow with it."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

EXAMPLES = 12
BINS = 40


@dataclass
class Tally:
    edges: np.ndarray  # of the score histograms
    fates: Counter[str] = field(default_factory=Counter)
    by_class: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    by_source: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    by_finding: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    histograms: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # (class, side)
    squared_change: float = 0.0
    top: list[dict[str, Any]] = field(default_factory=list)
    unusable: list[dict[str, Any]] = field(default_factory=list)

    def add(self, table: pa.Table) -> pa.Table:
        examined = table.filter(pc.is_valid(table["score"]))
        self.fates.update(
            {r["values"]: r["counts"] for r in pc.value_counts(table["fate"]).to_pylist()}
        )
        self.squared_change += float(np.square(table["change_rms"].to_numpy(), dtype=float).sum())
        if len(self.unusable) < EXAMPLES:
            self.unusable += table.filter(pc.is_null(table["score"]))[:EXAMPLES].to_pylist()

        bins = np.searchsorted(self.edges[1:-1], examined["score"].to_numpy(), side="right")
        rows = examined.append_column("bin", pa.array(bins))
        rows = rows.append_column("selected", pc.is_valid(rows["round"]))
        for name, totals in (("label", self.by_class), ("source", self.by_source)):
            for cell in _count(rows, name, "role", "selected"):
                counts = totals[cell[name] or ""]
                counts[_side(cell)] += cell["count_all"]
                counts["selected"] += cell["count_all"] * cell["selected"]
        for cell in _count(rows.filter(pc.is_valid(rows["finding"])), "finding", "fate"):
            self.by_finding[cell["finding"]][cell["fate"]] += cell["count_all"]
        for cell in _count(rows, "label", "role", "bin"):
            key = (cell["label"] or "", _side(cell))
            self.histograms.setdefault(key, np.zeros(BINS, int))[cell["bin"]] += cell["count_all"]

        order = [("selected", "descending"), ("score", "descending")]
        leaders = rows.filter(pc.not_equal(rows["role"], "reference")).sort_by(order)
        kinds = leaders.append_column("place", pa.array(np.arange(len(leaders))))
        kinds = kinds.group_by(["finding", "fate"], use_threads=False).aggregate(
            [("place", "list")]
        )
        places = [
            place for own in kinds["place_list"] for place in own.values[:EXAMPLES].to_pylist()
        ]
        self.top = _varied(self.top + leaders.take(pa.array(places, pa.int64())).to_pylist())
        return table


def _varied(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The highest scores, taking turns among the findings and their remedies."""
    turns: Counter[tuple[str, str]] = Counter()
    ranked = []
    for row in sorted(rows, key=lambda row: -row["score"]):
        turns[row["finding"], row["fate"]] += 1
        ranked.append((not row["selected"], turns[row["finding"], row["fate"]], row))
    return [row for *_, row in sorted(ranked, key=lambda entry: entry[:2])[:EXAMPLES]]


def _count(rows: pa.Table, *keys: str) -> list[dict[str, Any]]:
    return rows.group_by(keys, use_threads=False).aggregate([([], "count_all")]).to_pylist()


def _side(cell: dict[str, Any]) -> str:
    return "untrusted" if cell["role"] == "untrusted" else "reference"
