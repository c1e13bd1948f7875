"""From the files of a folder or an archive to labelled images with their side files."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace

from mendata_ray.config import DataConfig
from mendata_ray.data.formats import label_tables
from mendata_ray.data.images import BadSample, is_image_name
from mendata_ray.data.inputs.levels import ClassLevel, class_level, lone_class, names_by_level
from mendata_ray.data.inputs.listing import Tree
from mendata_ray.data.inputs.tabled import TableChoice, Tabled
from mendata_ray.data.labels import as_label, class_list, read_label
from mendata_ray.data.sources import (
    CLASSES_FILE,
    File,
    Inputs,
    Label,
    SourceLayout,
    escapes,
    listed,
    side_field,
)
from mendata_ray.data.splits import are_splits, choose_split, split_of
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import absolute
from mendata_ray.errors import InputError

_TABLE = re.compile(r"(.+\.(?:csv|tsv|jsonl))(?:\.(.+))?", re.IGNORECASE)
TRIED = 8  # images whose side files are searched for a label


@dataclass
class Arrangement:
    """Works out one tree's layout. Labels come from folders, a table, or else side files."""

    tree: Tree
    config: DataConfig
    storage: Storage
    inputs: Inputs
    is_archive: bool
    images: list[File] = field(default_factory=list)
    splits: list[int] = field(default_factory=list)  # levels of folders
    outside: bytes = b""  # a table that the user named, and that lies elsewhere

    def arrange(self) -> tuple[list[File], SourceLayout]:
        files = self._in_split()
        self.images = _with_sides(files)
        unsafe = [image for image in self.images if escapes(image.path)]
        self.images = [image for image in self.images if not escapes(image.path)]
        taken = {f.path for image in self.images + unsafe for f in (image, *image.sides)}
        others = [file for file in files if file.path not in taken]
        layout = self._label(others)
        used = {table.path for table in layout.tables}
        for file in others:
            if file.path.rpartition("/")[2] == CLASSES_FILE and layout.labels != "none":
                where = f"{self.tree.name}/{file.path}"
                self.inputs.class_lists[where] = class_list(self._read(file), where)
                used.add(file.path)
        self.inputs.unread([f.path for f in others if f.path not in used], self.tree.name)
        return self.images + unsafe, layout

    def _read(self, file: File) -> bytes:
        limit = self.config.max_member_mb
        if file.problem or file.size > limit * 2**20:
            problem = file.problem or f"it is larger than `data.max_member_mb` ({limit})"
            raise InputError(f"{self.tree.name}/{file.path} cannot be read: {problem}.")
        return self.tree.read(file)

    def _in_split(self) -> list[File]:
        files = self.tree.files
        paths = [f.path for f in files if is_image_name(f.path) and not escapes(f.path)]
        levels = names_by_level(paths)
        if all(len(names) == 1 for names in levels):  # then the files' own names may say
            levels.append({path.rpartition("/")[2] for path in paths})
        for depth, names in enumerate(levels):
            kept = choose_split(names, self.config.split, self.tree.name, self.inputs)
            if kept is not None:
                self.splits += [depth] * are_splits(kept)
                dropped = names - kept
                return [
                    f for f in files if dropped.isdisjoint(f.path.split("/")[depth : depth + 1])
                ]
        return files

    def _label(self, others: list[File]) -> SourceLayout:
        setting, paths = self.config.label, [image.path for image in self.images]
        if setting == "none" or not paths:
            return self._by_table(self._tables(others, must_label=False))
        if setting and (chosen := re.fullmatch(r"folder\.([1-9][0-9]?)", setting)):
            if int(chosen[1]) <= len(names_by_level(paths)):
                self.inputs.applied.add("data.label")
                return self._by_folders(ClassLevel(int(chosen[1]) - 1), others)
        elif setting == "folder":
            if level := class_level(paths, self.splits, self.tree.name) or lone_class(paths):
                self.inputs.applied.add("data.label")
                return self._by_folders(level, others)
        elif setting and not _TABLE.fullmatch(setting) and self._sides_hold(setting):
            self.inputs.applied.add("data.label")
            return self._by_sides(setting, self._tables(others, must_label=False))
        elif setting and (tabled := self._named_table(others)):
            return self._by_table(tabled)
        if setting:
            lack = "has no such table, column, side file or level of folders"
            self.inputs.inapplicable.setdefault("data.label", f"{self.tree.name} {lack}")
        self.config = self.config.model_copy(update={"label": None})
        if level := class_level(paths, self.splits, self.tree.name):
            return self._by_folders(level, others, must_agree=True)
        if self._sides_hold(None):
            return self._by_sides(None, self._tables(others, must_label=False))
        tabled = self._tables(others, must_label=True)
        if not tabled.has_labels and not self.is_archive and (level := lone_class(paths)):
            return self._by_folders(level, [])
        return self._by_table(tabled)

    # Folders

    def _by_folders(
        self, level: ClassLevel, others: list[File], must_agree: bool = False
    ) -> SourceLayout:
        self.config = self.config.model_copy(update={"label": None if must_agree else "none"})
        tabled, homes = self._tables(others, must_label=False), dict[Label, str]()
        spellings: dict[Label, Label] = {}
        labelled = []
        for image in self._described(tabled):
            home, name = level.split(image.path) or ("", None)
            label = as_label(name)
            if label is not None:
                homes.setdefault(label, home)
                if (
                    image.label is not None
                    and spellings.setdefault(label, image.label) != image.label
                ):
                    raise self._disagreement(tabled, image)
            labelled.append(image._replace(label=label, depth=home.count("/") + bool(home)))
        if len(set(spellings.values())) < len(spellings):
            raise self._disagreement(tabled, labelled[0])
        self.images = labelled
        self.inputs.warnings += filter(None, [level.doubt])
        above = next(iter(homes.values()), "").split("/")[: level.start]
        if not level.to_the_end:
            self._keep_empty_classes(above, homes)
        under = "".join(f"{name}/" for name in above[: len(above) - level.to_the_end])
        origin = "the names of the folders" + f" under {under}" * bool(under)
        return SourceLayout(
            "folders", origin, homes=homes, tables=tuple(tabled.tables), spellings=spellings
        )

    def _disagreement(self, tabled: Tabled, image: File) -> InputError:
        table = tabled.tables[image.table or 0].path
        return InputError(
            f"{self.tree.name}: the folders and {table} divide the images differently, as at "
            f"`{image.path}`. Choose `data.label=folder` or `data.label={table}`."
        )

    def _keep_empty_classes(self, above: list[str], homes: dict[Label, str]) -> None:
        """They keep their numbers, so that later classes keep theirs."""
        full = {"/".join(f.path.split("/")[: len(above) + 1]) for f in self.tree.files}
        siblings = (path for path in self.tree.folders if path.split("/")[:-1] == above)
        if empty := [path for path in siblings if path not in full]:
            homes |= {as_label(path.rpartition("/")[2]): path for path in empty}
            self.inputs.warnings.append(
                f"{len(empty):,} class folder(s) of {self.tree.name} are empty: {listed(empty)}. "
                "They keep their numbers, as with `ImageFolder(allow_empty=True)`."
            )

    # Side files

    def _sides_hold(self, setting: str | None) -> bool:
        having = [image for image in self.images if image.sides and not image.problem]
        for image in having[:TRIED]:
            fields = {side_field(image, side): self._read(side) for side in image.sides}
            with suppress(BadSample):
                if read_label("", fields, setting) is not None:
                    return True
        return False

    def _by_sides(self, setting: str | None, tabled: Tabled) -> SourceLayout:
        self._by_table(tabled)
        self.images = [i._replace(label=None, depth=i.path.count("/")) for i in self.images]
        origin = f"`{setting}` of the side files" if setting else "the side files"
        return SourceLayout("fields", origin, setting, tables=tuple(tabled.tables))

    # Tables

    def _named_table(self, others: list[File]) -> Tabled | None:
        """`data.label` names a table, a column, or both."""
        setting = self.config.label or ""
        if (named := _TABLE.fullmatch(setting)) is None:
            tabled = self._tables(others, must_label=False)
            has_it = any((t.label or "").casefold() == setting.casefold() for t in tabled.tables)
            return tabled if has_it else None
        path, column = named.groups()
        files = [f for f in others if f.path == path] or [
            f for f in others if f.path.endswith(f"/{path}")
        ]
        if not files and self.storage.exists(absolute(path)):
            self.outside = self.storage.read(absolute(path))
            files = [File(path.rpartition("/")[2], 0)]
        config, self.config = self.config, self.config.model_copy(update={"label": column})
        tabled = self._tables(files, must_label=True)
        self.config = config
        if column and not any(
            (t.label or "").casefold() == column.casefold() for t in tabled.tables
        ):
            return None
        self.inputs.applied.update(["data.label"] * tabled.has_labels)
        return tabled if tabled.has_labels else None

    def _tables(self, others: list[File], must_label: bool) -> Tabled:
        files = [file for file in others if file.path.lower().endswith(label_tables.SUFFIXES)]
        if self.splits and self.config.split != "all":  # another split's may use the same names
            wanted = split_of(self.config.split or "train")
            files = [file for file in files if split_of(file.path) in (None, wanted)]
        matcher = label_tables.Matcher(image.path for image in self.images if files)
        found: list[label_tables.Listed] = []
        for file in files:
            where = f"{self.tree.name}/{file.path}"
            try:
                raw = self.outside or self._read(file)
                found += filter(None, [label_tables.parse(file.path, raw, where, matcher)])
            except InputError:
                if must_label:  # otherwise it is only reported as not read
                    raise
        config = self.config
        choice = TableChoice(
            self.tree.name, config.label, config.image, config.split, must_label, self.inputs
        )
        return choice.among(found)

    def _described(self, tabled: Tabled) -> list[File]:
        return [tabled.describe(file) for file in self.images if file.path not in tabled.held_out]

    def _by_table(self, tabled: Tabled) -> SourceLayout:
        levels = names_by_level([image.path for image in self.images])
        wrappers = next(
            (depth for depth, names in enumerate(levels) if len(names) > 1), len(levels)
        )
        self.images = [image._replace(depth=wrappers) for image in self._described(tabled)]
        layout = SourceLayout("none", "nowhere", tables=tuple(tabled.tables))
        for table in tabled.tables:
            if table.label is not None:
                self.images = [i._replace(depth=i.path.count("/")) for i in self.images]
                return replace(layout, labels="table", origin=f"`{table.label}` of {table.path}")
        return layout


def _with_sides(files: list[File]) -> list[File]:
    """The images. a.json and a.jpg.json both belong to a.jpg."""
    others = defaultdict(list)
    for file in files:
        if not is_image_name(file.path) and file.path.rpartition("/")[2] != CLASSES_FILE:
            others[file.path.rpartition(".")[0]].append(file)
    return [
        file._replace(
            sides=(*others.get(file.path.rpartition(".")[0], ()), *others.get(file.path, ()))
        )
        for file in files
        if is_image_name(file.path)
    ]
