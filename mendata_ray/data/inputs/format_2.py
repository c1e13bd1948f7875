"""Trees as format 2 understood them, so that the command of such a run returns or resumes it.

It took every image for a sample and any folders for classes. It knew side files only beside their
image, and for each image one CSV, TSV or JSONL table with one label.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

from mendata_ray.data import sources
from mendata_ray.data.class_lists import lines_in
from mendata_ray.data.images import BadSample, is_image_name
from mendata_ray.data.inputs import columns
from mendata_ray.data.inputs.trees import arrangement, levels, linking, tree_tables
from mendata_ray.data.inputs.trees.sides import Owners, with_sides
from mendata_ray.data.inputs.trees.tabled import Effort, Tabled
from mendata_ray.data.labels import cell_label
from mendata_ray.data.sources import CLASSES_FILE, Label, LabelColumns, SourceLayout
from mendata_ray.data.splits import are_splits, choose_split, split_of
from mendata_ray.errors import InputError

SUFFIXES = (".csv", ".tsv", ".jsonl")
_UNNAMED = re.compile(r"column [0-9]+")  # it did not see such columns


class File(NamedTuple):
    """Its text went into the names of stored scans."""

    path: str
    size: int
    at: tuple[int, ...]
    problem: str | None
    stem: str
    label: Label
    depth: int
    sides: tuple[Any, ...]
    table: int | None
    row: dict[str, Any] | None


def as_it_was(file: sources.File) -> File:
    table, _, row = file.entries[0] if file.entries else (None, None, None)
    row = row and {column: cell for column, cell in row.items() if not _UNNAMED.fullmatch(column)}
    sides = tuple(map(as_it_was, file.sides))
    return File(*file[:4], file.stem, file.label, file.depth, sides, table, row)


class Arrangement(arrangement.Arrangement):
    def _samples(self) -> list[sources.File]:
        images = [file for file in self.tree.files if is_image_name(file.path)]
        others = (f for f in self.tree.files if not is_image_name(f.path))
        others = (f for f in others if f.path.rpartition("/")[2] != CLASSES_FILE)
        return with_sides(images, list(filter(None, map(Owners(images).beside, others))))

    def _class_list(self, raw: bytes, where: str, labels: set[Label]) -> list[str]:
        return lines_in(raw, where)

    def _batches(self) -> list[int]:
        return []

    def _class_level(self) -> levels.ClassLevel | None:
        return levels.class_level(self.paths, self.splits, self.tree.name)

    def _by_folders(
        self, level: levels.ClassLevel, tabled: Tabled | None = None, must_agree: bool = False
    ) -> SourceLayout:
        is_lone = tabled is not None and not must_agree  # then no table was taken
        return super()._by_folders(level, Tabled() if is_lone else tabled, must_agree)

    def _by_boxes(self) -> SourceLayout | None:
        return None

    @cached_property
    def tables(self) -> "Tables":
        return Tables(self.tree, self.config, self.storage, self.inputs)


class Tables(tree_tables.Tables):
    def link(
        self, loose: Sequence[sources.File], images: Sequence[str], held_out: Sequence[str]
    ) -> set[str]:
        files = [f for f in loose if f.path.lower().endswith(SUFFIXES)]
        if named := tree_tables.TABLE.fullmatch(self.config.label or ""):
            files = [f for f in files if f.path == named[1]] or [
                f for f in files if f.path.endswith(f"/{named[1]}")
            ]
        if outside := self._outside():
            files = [sources.File(outside.rpartition("/")[2], 0)]
        names = levels.names_by_level([*images, *held_out])
        if any(len(own) > 1 and are_splits(own) for own in names) and self.config.split != "all":
            wanted = split_of(self.config.split or "train")
            files = [file for file in files if split_of(file.path) in (None, wanted)]
        matcher, found = linking.Matcher(images if files else ()), list[linking.Linked]()
        for file in files:
            with suppress(InputError):
                raw = self.outside or self.tree.read_at_most(file, self.config.max_member_mb)
                where = f"{self.tree.name}/{file.path}"
                for sheet in linking.sheets_in(file.path, raw, where, matcher):
                    if column := linking.naming_column(sheet, matcher):
                        sheet = sheet._replace(table=sheet.table._replace(url=outside or ""))
                        found.append(linking.by_names(sheet, column[0], matcher))
        return self._choose(found, named[2] if named else self.config.label)

    def _choose(self, found: list[linking.Linked], label: str | None) -> set[str]:
        def rank(one: linking.Linked) -> tuple[bool, bool, bool]:
            names, split = one.table.columns, split_of(one.table.path)
            return label not in names, not columns.usual_label(names), split not in (None, "train")

        setting, listed, held_out = self.config.split, set[str](), set[str]()
        if kept := choose_split(
            [x.table.path for x in found], setting, self.tree.name, self.inputs
        ):
            held_out = {path for one in found for path in one.images}
            found = [one for one in found if one.table.path in kept]
            held_out -= {path for one in found for path in one.images}
        for one in sorted(found, key=rank):
            if listed.isdisjoint(one.images):
                listed |= one.images
                self.linked.append(one)
                columns.image_column([one.table.image], self.config.image, one.where, self.inputs)
                split = next((c for c in one.table.columns if c.casefold() == "split"), "split")
                values = {str(row.get(split, "")) for *_, row in one.rows}
                if kept := choose_split(values, setting, one.where, self.inputs):
                    held_out |= {p for p, _, row in one.rows if str(row.get(split, "")) not in kept}
        return self._without(held_out)

    def tabled(
        self,
        effort: Effort,
        column: str | None = None,
        path: str | None = None,
        sole: bool = True,
        quietly: bool = False,
    ) -> Tabled:
        tabled = Tabled()
        for one in self.linked:
            others = [name for name in one.table.columns if name != one.table.image]
            others = [name for name in others if not _UNNAMED.fullmatch(name)]
            likely = [name for name in others if effort == "any" and columns.may_be_label(name)]
            setting = "none" if effort == "none" else column
            label = columns.label_column(others, setting, one.where, self.inputs, likely=likely)
            tabled.add(one, None if label is None else LabelColumns((label,)))
            for image, _, row in reversed(one.rows) if label is not None else ():
                try:
                    tabled.claims[image] = (cell_label(row.get(label or "")),)
                except BadSample as problem:
                    tabled.claims[image] = problem
        return tabled
