"""From the files of a folder or an archive to samples: images, with their records and labels."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample, is_image_name
from mendata_ray.sets.annotations.boxes import boxes_in
from mendata_ray.sets.annotations.origins import folder_level
from mendata_ray.sets.annotations.unexamined import MASK_WORDS
from mendata_ray.sets.inputs.listing import Tree
from mendata_ray.sets.inputs.trees import levels
from mendata_ray.sets.inputs.trees.class_folders import by_folders, check_no_rival
from mendata_ray.sets.inputs.trees.copies import check_no_collection, check_no_copy
from mendata_ray.sets.inputs.trees.levels import ClassLevel
from mendata_ray.sets.inputs.trees.masks import Masks
from mendata_ray.sets.inputs.trees.sides import side_links, with_sides
from mendata_ray.sets.inputs.trees.tabled import Effort, Tabled, in_families
from mendata_ray.sets.inputs.trees.tree_tables import TABLE, Tables
from mendata_ray.sets.samples.class_lists import class_list, yolo_names
from mendata_ray.sets.samples.labels import claims_of, stated_label
from mendata_ray.sets.samples.sources import (
    CLASSES_FILE,
    File,
    Inputs,
    SourceLayout,
    Tags,
    escapes,
    listed,
)
from mendata_ray.sets.samples.splits import are_splits, choose_split
from mendata_ray.storage.doorway import Storage

ILLUSTRATIONS = 10  # so few images beside a set are no part of it
TRIED = 8  # images whose side files are searched for a label


@dataclass
class Arrangement:
    """Works out one tree's layout. Labels come from folders, side files, a table or boxes."""

    tree: Tree
    config: DataConfig
    storage: Storage
    inputs: Inputs
    is_archive: bool
    beside: Sequence[str] = ()  # the URLs of tables that lie beside its archive
    images: list[File] = field(default_factory=list)  # that are read
    loose: list[File] = field(default_factory=list)  # in that split, and belonging to no image
    splits: list[int] = field(default_factory=list)  # levels of folders: of splits or suppliers

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.tree, self.config, self.storage, self.inputs, self.beside)

    def arrange(self) -> tuple[list[File], SourceLayout]:
        if (level := folder_level(self.config.supplier)) is not None:
            self.splits.append(level)
        images = self._samples()
        taken = {file.path for image in images for file in (image, *image.sides)}
        unsafe = [image for image in images if escapes(image.path)]
        self.images = [image for image in images if not escapes(image.path)]
        self.loose = [file for file in self.tree.files if file.path not in taken]
        in_other_folders = self._keep_split()
        held_out = self.tables.link(self.loose, self.paths, in_other_folders)
        self.images = [image for image in self.images if image.path not in held_out]
        layout = self._label()
        layout = replace(layout, tables=in_families(layout.tables, self.images))
        used = {table.path for table in layout.tables} | self._read_class_lists(layout)
        self.inputs.pass_over([f.path for f in self.loose if f.path not in used], self.tree.name)
        if hidden := [file.path for file in self.tree.hidden if is_image_name(file.path)]:
            self.inputs.warnings.append(
                f"{len(hidden):,} hidden image(s) in {self.tree.name} are neither read nor handed "
                f"on: {listed(hidden)}. If they are samples, take the dot out of their names."
            )
        self.inputs.unreadable += map(str, self.tables.failures.values())
        return self.images + unsafe, layout

    @property
    def paths(self) -> list[str]:
        return [image.path for image in self.images]

    def _read(self, file: File) -> bytes:
        return self.tree.read_at_most(file, self.config.max_member_mb)

    def _samples(self) -> list[File]:
        """The images of all splits, with their side files."""
        images = [file for file in self.tree.files if is_image_name(file.path)]
        others = [f for f in self.tree.files if not is_image_name(f.path) and not escapes(f.path)]
        finder = Masks(self.tree.read, self.config, self.tree.name, self.inputs)
        samples, masks = finder.apart(images)
        if (
            self.config.label is None and not self.splits
        ):  # two kinds of masks may well be the same files
            unnamed = [m.side for m in masks if not MASK_WORDS.search(m.side.path.lower())]
            check_no_copy(samples + unnamed, self.tree.read, self.tree.name)
            check_no_collection(samples, self.tree.name)
        return with_sides(samples, masks + side_links(samples, others))

    def _keep_split(self) -> list[str]:
        """As far as folders or the files' names say. Returns the images of the other splits."""
        paths = self.paths
        names_by_level = levels.names_by_level(paths)
        if all(len(names) == 1 for names in names_by_level):  # then the files' own names may say
            names_by_level.append({path.rpartition("/")[2] for path in paths})
        for depth, names in enumerate(names_by_level):
            kept = choose_split(names, self.config.split, self.tree.name, self.inputs, False)
            if kept is not None:
                self._check_all_in_splits(names - kept, depth)
                if are_splits(kept):
                    self.splits.append(depth)
                dropped = names - kept
                self.images, self.loose = (
                    [f for f in files if dropped.isdisjoint(f.path.split("/")[depth : depth + 1])]
                    for files in (self.images, self.loose)
                )
                return sorted(set(paths).difference(self.paths))
        return []

    def _check_all_in_splits(self, held_out: set[str], depth: int) -> None:
        """Held-out images are copied unexamined, so a name inside one class must not make them."""
        above = sum(path.count("/") <= depth for path in self.paths)
        is_of_folders = above < len(self.images)
        if self.config.split is None and is_of_folders and above > ILLUSTRATIONS:
            raise InputError(
                f"{self.tree.name} has {listed(sorted(held_out), 3)}, which may be a held-out "
                f"split, and {above:,} images outside any split. Set `data.split=train` to leave "
                "that part unread, or `data.split=all` to read everything."
            )

    def _read_class_lists(self, layout: SourceLayout) -> set[str]:
        """Returns the files that held one."""
        found = set()
        labels = {label for image in self.images for label in (image.label, *image.tags)} - {None}
        for file in self.loose if layout.labels != "none" else ():
            where, name = f"{self.tree.name}/{file.path}", file.path.rpartition("/")[2]
            is_yolo = layout.labels == "boxes" and not file.problem and file.size < 2**20
            names = None
            if name == CLASSES_FILE or (is_yolo and name.endswith((".names", ".labels"))):
                names = class_list(self._read(file), where, labels)
            elif is_yolo and name.endswith((".yaml", ".yml")):
                names = yolo_names(raw := self._read(file), where)
                if names is None and b"names" in raw:
                    self.inputs.warnings.append(f"The `names` in {where} cannot be read as YAML.")
            if names is not None:
                self.inputs.class_lists[where] = names
                found.add(file.path)
        return found

    # Where the labels are

    def _label(self) -> SourceLayout:
        setting = self.config.label
        if setting == "none" or not self.images:
            return self._by_table(self.tables.tabled("none"))
        if setting and (layout := self._as_set(setting)):
            self.inputs.applied.add("data.label")
            return layout
        if setting:
            lack = "has no such table, column, side file or level of folders"
            self.inputs.inapplicable.setdefault("data.label", f"{self.tree.name} {lack}")
        if level := self._class_level():
            return self._by_folders(level, self.tables.tabled("usual", sole=False), must_agree=True)
        if self._sides_hold(None):
            return self._by_sides(None)
        if (tabled := self.tables.tabled("usual")).labelling:
            return self._by_table(tabled)
        if layout := self._by_boxes():
            return layout
        # A user who names the captions has said what to judge the set by.
        effort: Effort = "any" if self.config.caption in (None, "none") else "usual"
        if not (tabled := self.tables.tabled(effort)).labelling:
            self.tables.check_no_failure()
            if not self.is_archive and (level := self._lone_class()):
                return self._by_folders(level, tabled)
        return self._by_table(tabled)

    def _as_set(self, setting: str) -> SourceLayout | None:
        """None if this tree has nothing of that name."""
        paths = self.paths
        if chosen := re.fullmatch(r"folder\.([1-9][0-9]?)", setting):
            exists = int(chosen[1]) <= len(levels.names_by_level(paths))
            return self._by_folders(ClassLevel(int(chosen[1]) - 1)) if exists else None
        if setting == "folder":
            level = (
                levels.class_level(
                    paths, self.splits + levels.batch_levels(self.paths), self.tree.name
                )
                or levels.class_level(paths, self.splits, self.tree.name)
                or levels.lone_class(paths)
            )
            return None if level is None else self._by_folders(level)
        if self._sides_hold(setting):
            return self._by_sides(setting)
        path, column = named.groups() if (named := TABLE.fullmatch(setting)) else (None, setting)
        tabled = self.tables.tabled("any" if column is None else "usual", column, path)
        columns = {c.casefold() for t in tabled.labelling if t.labels for c in t.labels.columns}
        if columns and (column is None or column.casefold() in columns):
            return self._by_table(tabled)
        self.tables.check_no_failure()
        return None

    # Folders

    def _class_level(self) -> ClassLevel | None:
        """If folders seem to be classes, and nothing speaks against that."""
        paths, batches = self.paths, levels.batch_levels(self.paths)
        if self._boxes_vary_within_folders():
            return None
        level = levels.class_level(paths, self.splits + batches, self.tree.name)
        if level is not None:
            levels.check_is_sole(level, paths, self.splits + batches, self.tree.name)
            check_no_rival(level, paths, self.tables.linked, self.tree.name, self.inputs)
        elif batches:
            names = sorted(levels.names_by_level(paths)[batches[0]])
            self.inputs.warnings.append(
                f"The folders {listed(names, 3)} of {self.tree.name} are taken for parts of one "
                "set. If they are classes, set `data.label=folder`."
            )
        return level

    def _lone_class(self) -> ClassLevel | None:
        level = None if levels.batch_levels(self.paths) else levels.lone_class(self.paths)
        return None if level and level.start in self.splits else level

    def _by_folders(
        self, level: ClassLevel, tabled: Tabled | None = None, must_agree: bool = False
    ) -> SourceLayout:
        tabled = tabled or self.tables.tabled("none")
        self.images, layout = by_folders(
            level, self.images, tabled, must_agree, self.tree, self.inputs
        )
        return layout

    # Side files

    def _fields(self, image: File) -> dict[str, bytes]:
        return {s.field: self._read(s) for s in image.sides if not is_image_name(s.path)}

    def _with_sides(self) -> list[File]:
        return [image for image in self.images if image.sides and not image.problem]

    def _sides_hold(self, setting: str | None) -> bool:
        for image in self._with_sides()[:TRIED]:
            with suppress(BadSample):
                if claims_of(stated_label("", self._fields(image), setting)):
                    return True
        return False

    def _by_sides(self, setting: str | None) -> SourceLayout:
        tables = self._by_table(self.tables.tabled("none")).tables
        self.images = [image._replace(depth=image.path.count("/")) for image in self.images]
        origin = f"`{setting}` of the side files" if setting else "the side files"
        return SourceLayout("fields", origin, setting, tables=tables)

    def _by_boxes(self) -> SourceLayout | None:
        """Images without any box have an empty file or none, so the others are looked at first."""
        some = sorted(self._with_sides(), key=lambda image: not any(s.size for s in image.sides))
        for image in some[:TRIED]:
            if found := boxes_in(self._fields(image)):
                layout = self._by_table(self.tables.tabled("none"))
                return replace(layout, labels="boxes", origin=f"the boxes in {found[0]} files")
        return None

    def _boxes_vary_within_folders(self) -> bool:
        """Then the folders are scenes or videos. In a class's folder, every image has its class."""
        by_folder: dict[str, list[File]] = defaultdict(list)
        for image in self._with_sides():
            by_folder[image.path.rpartition("/")[0]].append(image)
        tags: list[list[Tags]] = []
        for own in list(by_folder.values())[:4] if len(by_folder) > 1 else ():
            found = (boxes_in(self._fields(image)) for image in own[:: len(own) // TRIED + 1])
            if not (classes := [one[1] for one in found if one and one[1]]):
                break
            tags.append(classes)
        if (
            not tags
            and (tabled := self.tables.tabled("usual", sole=False, quietly=True)).are_several
        ):
            claims: dict[str, list[Tags]] = defaultdict(list)
            for image in tabled.described(self.images):
                claims[image.path.rpartition("/")[0]] += [image.tags] if image.tags else []
            tags = [own for own in claims.values() if own]
        counts = [Counter(tag for one in own for tag in one) for own in tags]
        if len(tags) > 1 and 2 * sum(len(x) > 1 for own in tags for x in own) > sum(map(len, tags)):
            # Every street has a road, which says nothing about its city.
            pairs = zip(counts, tags, strict=True)
            usual = [{t for t in count if count[t] >= 0.8 * len(own)} for count, own in pairs]
            for tag in set.intersection(*usual):
                for count in counts:
                    del count[tag]
        shared = sum(max(count.values(), default=0) for count in counts)
        return shared < 0.8 * sum(map(len, tags))

    # Tables

    def _by_table(self, tabled: Tabled) -> SourceLayout:
        names = levels.names_by_level(self.paths)
        wrappers = next((depth for depth, own in enumerate(names) if len(own) > 1), len(names))
        self.images = [image._replace(depth=wrappers) for image in tabled.described(self.images)]
        layout = SourceLayout("none", "nowhere", tables=tuple(tabled.tables))
        for table in tabled.labelling:
            columns = table.labels.columns if table.labels else ()
            if not tabled.are_several:
                self.images = [i._replace(depth=i.path.count("/")) for i in self.images]
            origin = f"{listed(columns, 3)} of {table.path}"
            return replace(layout, labels="table", origin=origin, spellings=tabled.spellings)
        return layout
