"""What the tables of a tree say of its images: their rows, their splits and their labels."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample
from mendata_ray.sets.inputs import columns
from mendata_ray.sets.inputs.trees.linking import Linked
from mendata_ray.sets.samples.labels import as_id, as_label, cell_label, claims_in
from mendata_ray.sets.samples.sources import (
    Entry,
    File,
    Inputs,
    Label,
    LabelColumns,
    Table,
    Tags,
    listed,
)
from mendata_ray.sets.samples.splits import (
    choose_rows,
    choose_split,
    split_of,
    split_of_table,
    splits_in,
)
from mendata_ray.sets.tables.base import is_garbled

MISTAKES = 0.1  # if fewer of a table's images than this have two labels, they are not meant to
# How hard to look for labels: not at all, in columns that say so, or in any that could hold them.
Effort = Literal["none", "usual", "any"]
Claims = dict[str, Tags | BadSample]  # by image


@dataclass
class Tabled:
    tables: list[Table] = field(default_factory=list)
    entries: dict[str, list[Entry]] = field(default_factory=lambda: defaultdict(list))  # by image
    claims: Claims = field(default_factory=dict)
    spellings: dict[Label, Any] = field(default_factory=dict)  # of classes that have an id

    @property
    def labelling(self) -> list[Table]:
        return [table for table in self.tables if table.labels is not None]

    @property
    def are_several(self) -> bool:
        return any(table.labels.are_several for table in self.tables if table.labels)

    def add(self, linked: Linked, labels: LabelColumns | None) -> None:
        for path, number, row in linked.rows:
            self.entries[path].append(Entry(len(self.tables), number, row))
        self.tables.append(linked.table._replace(labels=labels))

    def described(self, files: Sequence[File]) -> list[File]:
        """With their rows, and the labels that these give."""
        are_several = self.are_several

        def describe(file: File) -> File:
            file = file._replace(entries=tuple(self.entries.get(file.path, ())))
            if isinstance(claims := self.claims.get(file.path, ()), BadSample):
                return file._replace(problem=str(claims))
            if are_several:
                return file._replace(tags=claims)
            return file._replace(label=next(iter(claims), None))

        return list(map(describe, files) if self.tables else files)


def held_out_by(
    found: Sequence[Linked], config: DataConfig, where: str, inputs: Inputs
) -> set[str]:
    """The images that a table's name, or one of its columns, puts in a split that is not read."""
    held_out = {path for one in found for path in _held_out_rows(one, config, inputs)}
    images: dict[str, set[str]] = defaultdict(set)
    for one in found:
        images[one.table.name] |= one.images
    named = [x.table.name for x in found if split_of(x.table.name) and not _lists_splits(x.table)]
    if not named:
        return held_out
    trial = Inputs()  # a table called test.csv need not hold anything out
    kept = choose_split(set(named), config.split, where, trial)
    kept = kept or choose_split(images, config.split, where, trial)
    inputs.applied |= trial.applied
    if kept and config.split != "all":  # VOC has trainval.txt beside train.txt and val.txt
        joint = {name for name in kept if "trainval" in name.lower()}
        kept = (joint if config.split == "trainval" else kept - joint) or kept
    read = {path for name in kept or images for path in images[name]}
    if unread := {path for name in named for path in images[name]} - read:
        lists = sorted({name for name in named if not unread.isdisjoint(images[name])})
        inputs.warnings.append(
            f"{where} has splits. Only the images in {listed(sorted(kept or ()), 2)} are read, and "
            f"not {len(unread):,} held-out one(s) in {listed(lists, 3)}. `data.split` chooses "
            "another, or `all`."
        )
    return held_out | unread


def _held_out_rows(one: Linked, config: DataConfig, inputs: Inputs) -> set[str]:
    """They are taken out of the table's `rows`. Returns the images that have no others."""
    names = {c: c for c in one.table.columns if c not in (one.table.image, config.label)}
    names = {"split": "2"} if _lists_splits(one.table) else names

    def values(name: str) -> set[str]:
        return {str(cell) for cell in one.cells(names[name]) if not isinstance(cell, list | dict)}

    plain = [name for name in names if not columns.usual_label([name])]
    chosen = choose_rows(names, values, config.split, one.where, inputs, plain)
    before = one.images
    if chosen is not None:
        column, kept = names[chosen[0]], chosen[1]
        one.rows = [(path, at, row) for path, at, row in one.rows if str(row.get(column)) in kept]
    return before - one.images


def _lists_splits(table: Table) -> bool:
    """A list with no header has only its name to say so: train_test_split, but not train_split."""
    name = table.path.lower().rpartition("/")[2]
    is_named = "partition" in name or ("split" in name and len(set(splits_in(name))) != 1)
    return is_named and table.columns == ("1", "2")


@dataclass(frozen=True)
class LabelChoice:
    """Of the tables that list an image, the best one labels it. Any others only go along."""

    where: str
    setting: str | None  # the column that the user named
    effort: Effort
    known: Collection[str]  # names of classes
    inputs: Inputs
    sole: bool = True  # nothing else gives labels, so tables that disagree are an error

    def among(self, found: Sequence[Linked]) -> Tabled:
        tabled, givers = Tabled(), dict[str, Linked]()
        for one in sorted(found, key=self._rank):
            rival = next((givers[path] for path, *_ in one.rows if path in givers), None)
            is_outranked = rival is not None and self._rank(rival) < self._rank(one)
            labels = None if is_outranked or self.effort == "none" else self._columns(one, rival)
            if labels is not None:
                labels, claims = self._claims(one, labels)
                clash = next(
                    (p for p in claims if tabled.claims.get(p, claims[p]) != claims[p]), None
                )
                if clash is None:
                    tabled.claims |= claims
                    givers |= dict.fromkeys(claims, one)
                    tabled.spellings |= _ids_of_classes(one, labels)
                    self.inputs.warnings += _remarks(one, labels, claims)
                elif self.sole and not labels.are_several and not _divide_alike(claims, tabled):
                    choices = " or ".join(
                        f"`data.label={x.table.path}`" for x in (givers[clash], one)
                    )
                    raise InputError(f"{self.where}: two tables list `{clash}`. Choose {choices}.")
                else:
                    labels = None
            tabled.add(one, labels)
        return tabled

    def _rank(self, one: Linked) -> tuple[bool, ...]:
        names = one.table.columns
        is_named = (self.setting or "").casefold() in map(str.casefold, names) and bool(
            self.setting
        )
        is_usual = columns.usual_label(names) is not None or bool(one.table.categories)
        held_out = split_of_table(one.table.path) not in (None, "train")
        return not is_named, not is_usual, held_out

    def _columns(self, one: Linked, rival: Linked | None) -> LabelColumns | None:
        others = [column for column in one.table.columns if column != one.table.image]
        declared = ["category_id"] if one.table.categories else []
        column = columns.label_column(others, self.setting, one.where, self.inputs, declared)
        # COCO's list of images only says which there are, and a list of splits where they go.
        is_about_labels = not one.table.sheet.endswith("images") and not _lists_splits(one.table)
        if column is None and self.effort == "any" and is_about_labels:
            if objects := [c for c in others if columns.holds_objects(one.cells(c))]:
                labels = columns.one_column(objects[0], one.cells(objects[0]), self.known)
                return labels._replace(are_several=labels.are_several or len(objects) > 1)
            likely = [c for c in candidates(one) if c.casefold() not in self.inputs.no_labels]
            if hot := columns.hot_columns(likely, one.cells, one.where):
                numbers = {column: str(number) for number, column in enumerate(hot.columns)}
                return hot if _has_header(one.table) else hot._replace(names=numbers)
            likely = [c for c in likely if c.casefold() == "tags"] or likely
            if rival is None or len(likely) == 1:
                column = columns.label_column(others, None, one.where, self.inputs, likely=likely)
        if column is None:
            return None
        labels = columns.one_column(column, one.cells(column), self.known)
        return labels._replace(names=one.table.categories) if column in declared else labels

    def _claims(self, one: Linked, labels: LabelColumns) -> tuple[LabelColumns, Claims]:
        found: dict[str, Tags] = defaultdict(tuple)
        problems = {}
        for path, _, row in one.rows:
            try:
                found[path] = tuple(dict.fromkeys(found[path] + claims_in(row, labels, cell_label)))
            except BadSample as problem:
                problems[path] = problem
        garbled = next((x for own in found.values() for x in own if is_garbled(x)), None)
        if garbled and self.sole:
            raise InputError(f"{one.where}: {garbled!a} is in another encoding. Save it as UTF-8.")
        several = [path for path, own in found.items() if len(own) > 1]
        is_meant = labels.are_several or bool(_geometry(one))
        if several and self.sole and not is_meant and len(several) < MISTAKES * len(found):
            first, second, *_ = found[several[0]]
            raise InputError(
                f"{one.where} gives `{several[0]}` two labels, `{first}` and `{second}`. "
                "Keep one, or set `data.label=none`."
            )
        return labels._replace(are_several=labels.are_several or bool(several)), {
            **found,
            **problems,
        }


def candidates(one: Linked) -> list[str]:
    """The columns that could hold classes."""
    passed = {one.table.image, *_geometry(one)}
    names = (column for column in one.table.columns if column not in passed)
    return [column for column in names if columns.could_hold_classes(column, one.cells(column))]


def _has_header(table: Table) -> bool:
    return table.columns != tuple(str(n + 1) for n in range(len(table.columns)))


def _geometry(one: Linked) -> list[str]:
    """The columns that say where in its image a thing is. With no header, a box is four numbers."""
    names = [column for column in one.table.columns if column != one.table.image]
    if _has_header(one.table):
        return columns.coordinates(names)
    cells = {column: set(map(str, one.cells(column))) - {""} for column in names}
    numeric = [c for c in names if all(x.lstrip("-").replace(".", "").isdigit() for x in cells[c])]
    return numeric if len(numeric) == 4 and any(len(cells[c]) > 2 for c in numeric) else []


def _divide_alike(claims: Claims, tabled: Tabled) -> bool:
    """As when one table has numbers, and the other names, for the same images."""
    pairs = {(own, tabled.claims.get(path)) for path, own in claims.items()}
    ours, theirs = map(set, zip(*pairs, strict=True))
    return None not in theirs and len(ours) == len(theirs) == len(pairs)


def _ids_of_classes(one: Linked, labels: LabelColumns) -> dict[Label, Any]:
    cells = one.cells(labels.columns[0]) if one.table.categories else []
    return {as_label(labels.names.get(as_id(cell), cell)): cell for cell in cells}


def _remarks(one: Linked, labels: LabelColumns, claims: Claims) -> Iterator[str]:
    found = [label for own in claims.values() if isinstance(own, tuple) for label in own]
    words = [label for label in found if isinstance(label, str)]
    if 0 < 2 * len(words) < len(found) - len(words):
        yield (
            f"The labels in {one.where} are numbers, but for {len(words):,}: "
            f"{listed(sorted(set(words)))}. Each of those counts as a class of its own."
        )
    forms = defaultdict(list)
    for word in sorted(set(words)):
        forms[unicodedata.normalize("NFKC", word).casefold().rstrip(".")].append(word)
    if alike := next((own for own in forms.values() if len(own) > 1), None):
        yield f"{one.where} has labels that nearly agree, and count apart: {listed(alike)}."
    if labels.separator:
        yield (
            f"The cells of `{labels.columns[0]}` in {one.where} are read as lists of tags, divided "
            f"at {labels.separator!r}. If each is one name, list the names in `data.classes`."
        )


def in_families(tables: Sequence[Table], images: Sequence[File]) -> tuple[Table, ...]:
    """Tables of one shape that each list one class: a row moves among them with its image."""
    classes: dict[int, set[Label]] = defaultdict(set)
    for image in images:
        for entry in image.entries:
            classes[entry.table].add(image.label)
    shapes = [(t.path.rpartition(".")[2], t.columns, split_of(t.name)) for t in tables]
    members = defaultdict(list)
    for at, shape in enumerate(shapes):
        if len(classes[at]) == 1 and None not in classes[at]:
            members[shape].append(at)
    found = list(tables)
    for own in members.values():
        for at in own if len(own) > 1 else ():
            found[at] = tables[at]._replace(
                family=tables[own[0]].name, only_class=min(classes[at], key=str)
            )
    return tuple(found)
