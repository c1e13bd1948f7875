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
        for cell in _count(rows, "label", "role", "bin"):
            key = (cell["label"] or "", _side(cell))
            self.histograms.setdefault(key, np.zeros(BINS, int))[cell["bin"]] += cell["count_all"]

        order = [("selected", "descending"), ("score", "descending")]
        leaders = rows.filter(pc.not_equal(rows["role"], "reference")).sort_by(order)[:EXAMPLES]
        self.top += leaders.to_pylist()
        self.top = sorted(self.top, key=lambda row: (-row["selected"], -row["score"]))[:EXAMPLES]
        return table


def _count(rows: pa.Table, *keys: str) -> list[dict[str, Any]]:
    return rows.group_by(keys, use_threads=False).aggregate([([], "count_all")]).to_pylist()


def _side(cell: dict[str, Any]) -> str:
    return "untrusted" if cell["role"] == "untrusted" else "reference"
