"""Totals over samples.parquet, taken as it streams by, so that their size does not grow with it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mendata_ray.method.claims.words import words_of
from mendata_ray.method.critic import FLAGGED
from mendata_ray.method.records import MARGINAL, Claims, Finding, Round, group_ids
from mendata_ray.sets.samples.sources import printable

EXAMPLES = 12
BINS = 40
GALLERIES = 20  # groups that are pictured
AVERAGED = 128  # images of a group, and of its classmates, from which its pattern is taken
ORDINARY = 1024  # images of all classes that are drawn for the memory
Row = dict[str, Any]
Place = tuple[int, int]  # piece and position


@dataclass
class Gallery:
    """The first of a group's members and of their ordinary classmates, so few pieces are read."""

    label: str | None  # None if the group spans the classes
    claims: Claims = "classes"
    members: list[Row] = field(default_factory=list)
    classmates: list[Row] = field(default_factory=list)
    sources: Counter[str] = field(default_factory=Counter)  # of all its members

    def add(self, members: pa.Table, ordinary: pa.Table) -> None:
        self.members += members[: AVERAGED - len(self.members)].to_pylist()
        self.sources.update({c["source"]: c["count_all"] for c in _count(members, "source")})
        if room := AVERAGED - len(self.classmates):
            self.classmates += self._with_the_claim(ordinary)[:room].to_pylist()

    def _with_the_claim(self, rows: pa.Table) -> pa.Table:
        if self.label is None or not len(rows):
            return rows
        if self.claims == "captions":
            rows = rows.filter(pc.match_substring(rows["caption"], self.label, ignore_case=True))
            texts = rows["caption"].to_pylist()
            return rows.filter(pa.array([self.label in words_of([x]) for x in texts], pa.bool_()))
        is_own = pc.equal(rows["label"].fill_null(""), self.label)
        if self.claims == "tags":
            is_own = pc.or_(is_own, [self.label in (x or ()) for x in rows["tags"].to_pylist()])
        return rows.filter(is_own)


def name_of(group: Finding, classes: Sequence[str], claims: Claims) -> str | None:
    if group.label == MARGINAL:
        return None
    return printable(classes[group.label] if claims == "classes" else group.claim or "")


def galleries_for(rounds: Sequence[Round], names: Sequence[str]) -> dict[str, Gallery]:
    """By id. The suspicious groups always have one, since they wait for a person's judgement."""
    groups = [
        (g, r.claims or "classes") for r in rounds for g in r.groups or () if g.acted or g.shown
    ]
    named = sorted(zip(group_ids(rounds), groups, strict=True), key=lambda pair: pair[1][0].acted)
    return {id: Gallery(name_of(g, names, claims), claims) for id, (g, claims) in named[:GALLERIES]}


def place(row: Row) -> Place:
    return row["piece"], row["position"]


@dataclass
class Tally:
    edges: np.ndarray  # of the score histograms
    galleries: dict[str, Gallery] = field(default_factory=dict)
    fates: Counter[str] = field(default_factory=Counter)
    by_class: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    by_source: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    by_group: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    histograms: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # (class, side)
    squared_change: float = 0.0
    top: list[dict[str, Any]] = field(default_factory=list)
    unusable: list[dict[str, Any]] = field(default_factory=list)
    by_supplier: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    decided_by: Counter[str] = field(default_factory=Counter)
    singled_out: list[Row] = field(default_factory=list)  # members of groups, and reviewed samples
    ordinary: list[Row] = field(default_factory=list)  # drawn by their digests

    def members_of(self, id: str) -> list[Row]:
        """The least certain come first."""
        own = (row for row in self.singled_out if row["group"] == id)
        return sorted(own, key=lambda row: row["score"])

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
        is_treated = pc.not_equal(rows["fate"], "unchanged")
        rows = rows.append_column("selected", pc.or_(pc.is_valid(rows["round"]), is_treated))
        for name, totals in (("label", self.by_class), ("source", self.by_source)):
            for cell in _count(rows, name, "role", "selected"):
                counts = totals[cell[name] or ""]
                counts[_side(cell)] += cell["count_all"]
                counts["selected"] += cell["count_all"] * cell["selected"]
        rows = rows.append_column("group", pc.coalesce(rows["finding"], rows["suspected"]))
        grouped = rows.filter(pc.is_valid(rows["group"]))
        for cell in _count(grouped, "group", "fate"):
            self.by_group[cell["group"]][cell["fate"]] += cell["count_all"]
        for cell in _count(rows.filter(pc.is_valid(rows["supplier"])), "supplier", "finding"):
            counts = self.by_supplier[cell["supplier"]]
            counts["images"] += cell["count_all"]
            counts["in_findings"] += cell["count_all"] if cell["finding"] else 0
        for cell in _count(rows.filter(pc.is_valid(rows["decided_by"])), "decided_by"):
            self.decided_by[cell["decided_by"]] += cell["count_all"]
        is_reviewed = pc.equal(rows["decided_by"].fill_null(""), "review")
        self.singled_out += rows.filter(pc.or_(pc.is_valid(rows["group"]), is_reviewed)).to_pylist()
        if self.galleries:
            is_plain = pc.and_not(pc.less(rows["score"], FLAGGED), rows["selected"])
            ordinary = rows.filter(pc.and_(pc.is_null(rows["group"]), is_plain))
            self.ordinary = _drawn(
                self.ordinary + ordinary.sort_by("digest")[:ORDINARY].to_pylist()
            )
            for name, gallery in self.galleries.items():
                gallery.add(grouped.filter(pc.equal(grouped["group"], name)), ordinary)
        for cell in _count(rows, "label", "role", "bin"):
            key = (cell["label"] or "", _side(cell))
            self.histograms.setdefault(key, np.zeros(BINS, int))[cell["bin"]] += cell["count_all"]

        order = [("selected", "descending"), ("score", "descending")]
        leaders = rows.filter(pc.not_equal(rows["role"], "reference")).sort_by(order)
        kinds = leaders.append_column("place", pa.array(np.arange(len(leaders))))
        kinds = kinds.group_by(["finding", "fate"], use_threads=False).aggregate(
            [("place", "list")]
        )
        places = [at for own in kinds["place_list"] for at in own.values[:EXAMPLES].to_pylist()]
        self.top = _varied(self.top + leaders.take(pa.array(places, pa.int64())).to_pylist())
        return table

    def absorb(self, later: "Tally") -> None:
        """Add the totals of the rows that follow."""
        self.fates.update(later.fates)
        self.squared_change += later.squared_change
        self.unusable = (self.unusable + later.unusable)[:EXAMPLES]
        self.top = _varied(self.top + later.top)
        self.decided_by.update(later.decided_by)
        self.singled_out += later.singled_out
        self.ordinary = _drawn(self.ordinary + later.ordinary)
        for totals in ("by_class", "by_source", "by_group", "by_supplier"):
            for name, counts in getattr(later, totals).items():
                getattr(self, totals)[name].update(counts)
        for key, histogram in later.histograms.items():
            self.histograms[key] = self.histograms.get(key, 0) + histogram
        for name, gallery in self.galleries.items():
            gallery.members = (gallery.members + later.galleries[name].members)[:AVERAGED]
            gallery.classmates = (gallery.classmates + later.galleries[name].classmates)[:AVERAGED]
            gallery.sources.update(later.galleries[name].sources)

    def pictured(self) -> set[Place]:
        galleries = (g.members + g.classmates for g in self.galleries.values() if g.members)
        return {place(row) for rows in (self.top, *galleries) for row in rows}


def _drawn(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: row["digest"] or 0)[:ORDINARY]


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
