"""Looking into the files and folders that were found, to learn how each is laid out."""

import os
import posixpath
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.manifest import MANIFEST
from mendata_ray.redaction import redact
from mendata_ray.sets.formats import archives
from mendata_ray.sets.formats.archives import container_of, without_suffix
from mendata_ray.sets.formats.indexes import read_indexes
from mendata_ray.sets.inputs import array_layout, parquet_layout, peeking
from mendata_ray.sets.inputs.abridged import Abridged
from mendata_ray.sets.inputs.listing import Info, Tree, version
from mendata_ray.sets.inputs.trees.arrangement import Arrangement
from mendata_ray.sets.samples.class_lists import class_list, lines_in
from mendata_ray.sets.samples.labels import LABEL_FIELDS, as_label
from mendata_ray.sets.samples.sources import (
    CLASSES_FILE,
    File,
    Inputs,
    Role,
    Source,
    SourceLayout,
    fingerprint_of,
    fingerprint_of_all,
    listed,
)
from mendata_ray.sets.samples.splits import choose_split, split_of, split_of_table
from mendata_ray.sets.tables import is_table_name
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import is_chain, is_http


@dataclass(frozen=True)
class Found:
    """A file or folder that has not been looked into yet."""

    url: str  # as it was found: in a hub's cache only a link has the file's name
    container: str
    info: Info
    tree: Tree | None = None
    inside: str = ""  # the folder of a zip that is meant

    @property
    def folder(self) -> str:
        return (self.url.partition("?")[0] if is_http(self.url) else self.url).rpartition("/")[0]


@dataclass(frozen=True)
class Inspection:
    role: Role
    storage: Storage
    config: DataConfig
    inputs: Inputs
    beside: Sequence[Source] = ()  # the files that came with the sources

    def read_beside(self, folder: str, path: str = "") -> None:
        """The names of the classes, and any index. An earlier output has its names one level up.

        `path` is that of the folder under the one that all sources share.
        """
        if is_http(folder) or is_chain(folder):
            return
        above, _, name = folder.rpartition("/")
        is_output = name == "data" and self.storage.exists(f"{above}/{MANIFEST}")
        if self.storage.exists(url := f"{above if is_output else folder}/{CLASSES_FILE}"):
            read = lines_in if is_output else class_list
            self.inputs.class_lists[redact(url)] = read(self.storage.read(url), redact(url))
        indexes = read_indexes(folder, self.storage)
        self.inputs.indexes |= {posixpath.join(path, name): own for name, own in indexes.items()}

    def sources(self, container: str, own: list[tuple[Found, Source]]) -> list[Source]:
        """Sources of one kind, from one folder."""
        sources, tools = [source for _, source in own], (self.storage, self.config)
        if container in ("parquet", "arrow"):
            layout = parquet_layout.layout_of(sources, *tools, self.inputs)
            return [replace(source, layout=layout) for source in sources]
        if container == "arrays":
            return [
                part for s in sources for part in array_layout.sources_in(s, *tools, self.inputs)
            ]
        if container == "shards":
            return self._tars(sources)
        # Beside an archive for each class, any column of a table would be taken for the labels.
        are_classes = len(own) > 1 and self.config.label is None and not _is_series(sources)
        are_classes &= self.config.supplier != "source"
        zips = replace(self, beside=()) if are_classes else self
        arranged = [
            self._arranged(source, one.tree) if one.tree else zips._zip(source, one.inside)
            for one, source in own
        ]
        if len(arranged) > 1 and all(source.layout.labels == "none" for source in arranged):
            if container == "zip":
                return self._by_name(arranged) or arranged
            self.inputs.warnings.append(
                f"If {listed([s.path for s in sources], 3)} are classes, name their parent."
            )
        return arranged

    def _zip(self, source: Source, folder: str) -> Source:
        tree = peeking.list_zip(source, self.storage, self.config)
        is_plain = all(file.path.isascii() for file in tree.files)
        if name := None if is_plain else peeking.name_in_code_page(source, self.storage):
            source = replace(source, in_code_page=True)
            tree = peeking.list_zip(source, self.storage, self.config)
            self.inputs.warnings.append(
                f"The names in {source.name} are in a code page that it does not state, and are "
                f"read as CP437: `{name}`. `output.format=same` keeps their bytes. If they look "
                "wrong and you want another format, unpack it with the right encoding first."
            )
        return self._arranged(source, _within(tree, folder))

    def _arranged(self, source: Source, tree: Tree) -> Source:
        if isinstance(tree, Abridged) and not self._will_do(tree):
            tree = tree.unabridged()
        is_archive = source.container != "folder"
        beside = self._tables_beside(source)
        arrangement = Arrangement(tree, self.config, self.storage, self.inputs, is_archive, beside)
        files, layout = arrangement.arrange()
        if not files:
            if inner := next((file.path for file in tree.files if container_of(file.path)), None):
                raise archives.too_deep(source.name, inner)
            raise InputError(f"{source.name} holds no images. Check the {self.role} path.")
        for paths in self.inputs.unread.values() if beside else ():
            used = {table.path for table in layout.tables if table.url}
            paths[:] = [path for path in paths if path.rpartition("/")[2] not in used]
        taken = {f.path for file in files for f in (file, *file.sides) if not f.is_shared}
        source = replace(
            source,
            files=_in_order(files),
            layout=layout,
            others=_in_order(f for f in (*tree.files, *tree.hidden) if f.path not in taken),
            listed_files=len(tree.files) + len(tree.hidden),
        )
        if is_archive:
            return replace(
                source, fingerprint=fingerprint_of(source.fingerprint, arrangement.tables.outside)
            )
        if source.url.endswith("/data") and self.storage.exists(f"{source.url[:-5]}/{MANIFEST}"):
            self.read_beside(source.url)
        source = tree.completed(source) if isinstance(tree, Abridged) else source
        read = ((p, version(x)) for p, x in tree.entries() if is_image_name(p) or is_table_name(p))
        facts = fingerprint_of_all(read)
        fingerprint = fingerprint_of(source.name, facts, arrangement.tables.outside)
        return replace(source, size=sum(f.size for f in source.files), fingerprint=fingerprint)

    def _will_do(self, tree: Abridged) -> bool:
        """Only the whole may be refused, or be taken for anything but class folders."""
        trial = Arrangement(tree, self.config, self.storage, Inputs(), is_archive=False)
        try:
            return tree.stands_for_whole(*trial.arrange())
        except InputError:
            return False

    def _tables_beside(self, archive: Source) -> list[str]:
        """As competitions have them: train.zip and labels.csv, but not that of the test images."""
        own = split_of(archive.path)
        return [
            file.url
            for file in self.beside
            if is_table_name(file.path)
            and posixpath.dirname(file.path) == posixpath.dirname(archive.path)
            and posixpath.basename(file.path) != CLASSES_FILE
            and file.size <= self.config.max_member_mb * 2**20
            and (own is None or split_of_table(file.path) in (None, own))
        ]

    def _tars(self, sources: list[Source]) -> list[Source]:
        """The first few names tell shards from a tar of tars, a packed folder, or a class's tar."""
        first, setting = sources[0], self.config.label
        names = peeking.glimpse(first, self.storage, self.config)
        images = {name.rpartition(".")[0] for name in names if is_image_name(name)}
        if not images and names and container_of(names[-1]):
            if first.inner is not None or container_of(names[-1]) != "shards":
                raise archives.too_deep(first.name, names[-1])
            return [inner for source in sources for inner in self._tars(self._unpacked(source))]
        keys = [re.sub(r"\.[^/]*$", "", name) for name in names if not is_image_name(name)]
        is_bare = bool(images) and {re.sub(r"\.[^/]*$", "", i) for i in images}.isdisjoint(keys)
        if (is_bare or setting == "archive") and (named := self._by_name(sources)):
            return named
        is_alone = len(sources) == 1 and first.inner is None
        if is_alone and (tree := self._as_folder(first, names, is_bare)):
            return [self._arranged(replace(first, container="packed"), tree)]
        self.inputs.applied |= {"data.label", "data.image"}
        suffixes = {name.rpartition(".")[2].lower() for name in names}
        usual = next(
            (f"`.{x}`" for x in (*LABEL_FIELDS, "json") if x in suffixes), "any usual field"
        )
        origin = {None: usual, "none": "nowhere"}.get(setting, f"`{setting}`")
        layout = SourceLayout("fields", origin, setting, self.config.image)
        return [replace(source, layout=layout) for source in sources]

    def _as_folder(self, tar: Source, names: list[str], is_bare: bool) -> Tree | None:
        """Its files, if it is a packed folder. One may begin with a folder of annotations."""
        starts_otherwise = len(names) == peeking.GLIMPSE and not any(map(is_image_name, names))
        if not (is_bare or (starts_otherwise and any("/" in name for name in names))):
            return None
        tree = peeking.list_tar(tar, self.storage, self.config)
        paths = [file.path for file in tree.files]
        if self.config.image not in (None, "all"):
            return tree if any(self.config.image in p.split("/")[:-1] for p in paths) else None
        stems = {path.rpartition(".")[0] for path in paths if is_image_name(path)}
        if not is_bare:  # a shard's files may be sorted by kind, but share their folder
            return tree if stems and names[-1].rpartition(".")[0] not in stems else None
        tables = (p for p in paths if is_table_name(p) and p.rpartition(".")[0] not in stems)
        return tree if any("/" in path for path in paths) or any(tables) else None

    def _unpacked(self, outer: Source) -> list[Source]:
        tree = peeking.list_tar(outer, self.storage, self.config)
        everything = tree.files
        strays = [file.path for file in everything if container_of(file.path) != "shards"]
        self.inputs.pass_over(strays, outer.name)
        files = [file for file in everything if container_of(file.path) == "shards"]
        if bad := next((file for file in files if file.problem), None):
            raise InputError(f"{outer.name}: `{bad.path}` cannot be read: {bad.problem}.")
        kept = choose_split([f.path for f in files], self.config.split, outer.name, self.inputs)
        files = [file for file in files if kept is None or file.path in kept]
        others = _in_order({*everything, *tree.hidden}.difference(files))
        return [
            replace(
                outer,
                name=f"{outer.name}/{file.path}",
                size=file.size,
                fingerprint=fingerprint_of(outer.fingerprint, file.at),
                inner=file,
                others=others if file is files[0] else (),
            )
            for file in files
        ]

    def _by_name(self, sources: list[Source]) -> list[Source] | None:
        """Each archive as one class, unless their names are those of a series of shards."""
        paths = [source.inner.path if source.inner else source.path for source in sources]
        if self.config.label == "archive":
            self.inputs.applied.add("data.label")
        elif (
            self.config.label is not None or self.config.supplier == "source" or _is_series(sources)
        ):
            return None
        labels = [as_label(_bare_name(source)) for source in sources]
        homes = dict(zip(labels, paths, strict=True))
        layout = SourceLayout(
            "archive", "the names of the archives", None, self.config.image, homes
        )
        if sources[0].container == "shards":
            self.inputs.applied.add("data.image")
        return [
            replace(
                s,
                layout=replace(layout, tables=s.layout.tables),
                label=label,
                files=tuple(f._replace(label=label) for f in s.files),
            )
            for s, label in zip(sources, labels, strict=True)
        ]


def _bare_name(archive: Source) -> str:
    return without_suffix((archive.inner or archive).path).rpartition("/")[2]


def _is_series(archives: Sequence[Source]) -> bool:
    names = list(map(_bare_name, archives))
    if all(re.fullmatch("n[0-9]{8}", name) for name in names):  # WordNet's classes
        return False
    is_numbered = len({re.sub("[0-9]+", "", name) for name in names}) < len(names) / 2 + 1
    return is_numbered or len(os.path.commonprefix(names)) > 3  # noqa: RUF071


def _in_order(files: Iterable[File]) -> tuple[File, ...]:
    """As an archive stores them, so that it is read in one pass."""
    return tuple(sorted(files, key=lambda file: file.at))


def _within(tree: Tree, folder: str) -> Tree:
    start = f"{folder}/" if folder else ""
    files, hidden = (
        [f._replace(path=f.path[len(start) :]) for f in own if f.path.startswith(start)]
        for own in (tree.files, tree.hidden)
    )
    folders = [path[len(start) :] for path in tree.folders if path.startswith(start)]
    return replace(tree, files=files, hidden=hidden, folders=folders)
