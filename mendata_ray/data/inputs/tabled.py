"""Which tables describe a tree's images, and what labels they give."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from mendata_ray.data.formats.label_tables import Listed, Row
from mendata_ray.data.images import BadSample
from mendata_ray.data.inputs.columns import image_column, label_column, may_be_label, usual_label
from mendata_ray.data.labels import cell_label
from mendata_ray.data.sources import File, Inputs, LabelTable, listed
from mendata_ray.data.splits import choose_split, split_of
from mendata_ray.errors import InputError


@dataclass
class Tabled:
    tables: list[LabelTable] = field(default_factory=list)
    rows: dict[str, tuple[int, Row]] = field(default_factory=dict)  # by image: its table and row
    held_out: set[str] = field(default_factory=set)  # images that belong to another split

    @property
    def has_labels(self) -> bool:
        return any(table.label is not None for table in self.tables)

    def describe(self, file: File) -> File:
        """With its row, and the label that this gives."""
        if file.path not in self.rows:
            return file
        index, row = self.rows[file.path]
        file = file._replace(table=index, row=row)
        try:
            return file._replace(
                label=cell_label(row.get(column) if (column := self.tables[index].label) else None)
            )
        except BadSample as problem:
            return file._replace(problem=str(problem))


@dataclass(frozen=True)
class TableChoice:
    where: str
    label: str | None  # the column that the user named
    image: str | None
    split: str | None
    must_label: bool  # nothing else gives labels, so any one column will do
    inputs: Inputs

    def among(self, found: Sequence[Listed]) -> Tabled:
        tabled = Tabled()
        names = [one.table.path for one in found]
        if (kept := choose_split(names, self.split, self.where, self.inputs)) is not None:
            tabled.held_out = {path for one in found for path, _ in one.rows}
            found = [one for one in found if one.table.path in kept]
            tabled.held_out -= {path for one in found for path, _ in one.rows}
        taken: list[Listed] = []
        for one in sorted(found, key=self._rank):
            if (clash := next((p for p, _ in one.rows if p in tabled.rows), None)) is None:
                taken.append(one)
                self._add(one, tabled)
            elif self.must_label and self._rank(
                rival := taken[tabled.rows[clash][0]]
            ) == self._rank(one):
                choices = " or ".join(f"`data.label={x.table.path}`" for x in (rival, one))
                raise InputError(f"{self.where}: two tables list `{clash}`. Choose {choices}.")
        return tabled

    def _rank(self, one: Listed) -> tuple[bool, bool, bool]:
        columns = one.table.columns
        held_out = split_of(one.table.path) not in (None, "train")
        return self.label not in columns, usual_label(columns) is None, held_out

    def _add(self, one: Listed, tabled: Tabled) -> None:
        table, where = one.table, f"{self.where}/{one.table.path}"
        image_column([table.image], self.image, where, self.inputs)
        others = [column for column in table.columns if column != table.image]
        likely = [c for c in others if self.must_label and may_be_label(c)]
        table = table._replace(
            label=label_column(others, self.label, where, self.inputs, likely=likely)
        )
        split = next((column for column in others if column.casefold() == "split"), "split")
        splits = {str(row.get(split, "")) for _, row in one.rows}
        kept = choose_split(splits, self.split, f"The column `{split}` of {where}", self.inputs)
        for path, row in one.rows:
            if kept is not None and str(row.get(split, "")) not in kept:
                tabled.held_out.add(path)
            first = tabled.rows.setdefault(path, (len(tabled.tables), row))[1]
            if table.label is not None and first.get(table.label) != row.get(table.label):
                raise InputError(
                    f"{where} gives `{path}` two labels, `{first.get(table.label)}` and "
                    f"`{row.get(table.label)}`. Keep one, or set `data.label=none`."
                )
        tabled.tables.append(table)
        self.inputs.warnings += _odd_labels(one, table.label, where)
        if one.unmatched:
            self.inputs.warnings.append(
                f"{len(one.unmatched):,} row(s) of {where} name no image that is read, and are "
                f"not copied: {listed(one.unmatched)}."
            )


def _odd_labels(one: Listed, column: str | None, where: str) -> Iterator[str]:
    cells = [row.get(column or "") for _, row in one.rows]
    labels = [cell_label(cell) for cell in cells if isinstance(cell, str)]
    words = [label for label in labels if isinstance(label, str)]
    if 0 < 2 * len(words) < sum(isinstance(label, int) for label in labels):
        yield (
            f"The labels in {where} are numbers, but for {len(words):,}: "
            f"{listed(sorted(set(words)))}. Each of those counts as a class of its own."
        )
