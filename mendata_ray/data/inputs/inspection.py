"""Looking into the files and folders that were found, to learn how each is laid out."""

import os
import re
from dataclasses import dataclass, replace

from mendata_ray.config import DataConfig
from mendata_ray.data.formats import archives
from mendata_ray.data.formats.archives import container_of, without_suffix
from mendata_ray.data.formats.indexes import read_indexes
from mendata_ray.data.formats.label_tables import SUFFIXES as TABLE_SUFFIXES
from mendata_ray.data.images import is_image_name
from mendata_ray.data.inputs import parquet_layout, peeking
from mendata_ray.data.inputs.listing import Info, Tree, version
from mendata_ray.data.inputs.trees import Arrangement
from mendata_ray.data.labels import LABEL_FIELDS, as_label, class_list
from mendata_ray.data.output import MANIFEST
from mendata_ray.data.sources import (
    CLASSES_FILE,
    Inputs,
    Role,
    Source,
    SourceLayout,
    fingerprint_of,
    listed,
)
from mendata_ray.data.splits import choose_split
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import is_chain, is_http, redact
from mendata_ray.errors import InputError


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

    def read_beside(self, folder: str) -> None:
        """The names of the classes, and any index. An earlier output has its names one level up."""
        if is_http(folder) or is_chain(folder):
            return
        above, _, name = folder.rpartition("/")
        is_output = name == "data" and self.storage.exists(f"{above}/{MANIFEST}")
        if self.storage.exists(url := f"{above if is_output else folder}/{CLASSES_FILE}"):
            self.inputs.class_lists[redact(url)] = class_list(self.storage.read(url), redact(url))
        self.inputs.indexes |= read_indexes(folder, self.storage)

    def sources(self, container: str, own: list[tuple[Found, Source]]) -> list[Source]:
        """Sources of one kind, from one folder."""
        sources, tools = [source for _, source in own], (self.storage, self.config)
        if container == "parquet":
            layout = parquet_layout.layout_of(sources, *tools, self.inputs)
            return [replace(source, layout=layout) for source in sources]
        if container == "shards":
            return self._tars(sources)
        arranged = []
        for one, source in own:
            tree = one.tree or _within(peeking.list_zip(source, *tools), one.inside)
            arranged.append(self._arranged(source, tree))
        if len(arranged) > 1 and all(source.layout.labels == "none" for source in arranged):
            if container == "zip":
                return self._by_name(arranged) or arranged
            self.inputs.warnings.append(
                f"If {listed([s.path for s in sources], 3)} are classes, name their parent."
            )
        return arranged

    def _arranged(self, source: Source, tree: Tree) -> Source:
        is_archive = source.container != "folder"
        arrangement = Arrangement(tree, self.config, self.storage, self.inputs, is_archive)
        files, layout = arrangement.arrange()
        if not files:
            if inner := next((file.path for file in tree.files if container_of(file.path)), None):
                raise archives.too_deep(source.name, inner)
            raise InputError(f"{source.name} holds no images. Check the {self.role} path.")
        if is_archive:
            files.sort(key=lambda file: file.at)
            fingerprint = fingerprint_of(source.fingerprint, arrangement.outside)
            return replace(source, files=tuple(files), layout=layout, fingerprint=fingerprint)
        if source.url.endswith("/data") and self.storage.exists(f"{source.url[:-5]}/{MANIFEST}"):
            self.read_beside(source.url)
        paths = [f.path for file in files for f in (file, *file.sides)]
        paths += [table.path for table in layout.tables if table.path in tree.infos]
        facts = [(path, version(tree.infos[path])) for path in paths]
        fingerprint = fingerprint_of(source.name, facts, arrangement.outside)
        size = sum(file.size for file in files)
        return replace(
            source, files=tuple(files), layout=layout, size=size, fingerprint=fingerprint
        )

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
        if is_bare and len(sources) == 1 and first.inner is None and self.config.image is None:
            tree = peeking.list_tar(first, self.storage, self.config)
            if any("/" in f.path or f.path.lower().endswith(TABLE_SUFFIXES) for f in tree.files):
                return [self._arranged(replace(first, container="packed"), tree)]
        self.inputs.applied |= {"data.label", "data.image"}
        suffixes = {name.rpartition(".")[2].lower() for name in names}
        usual = next(
            (f"`.{x}`" for x in (*LABEL_FIELDS, "json") if x in suffixes), "any usual field"
        )
        origin = {None: usual, "none": "nowhere"}.get(setting, f"`{setting}`")
        layout = SourceLayout("fields", origin, setting, self.config.image)
        return [replace(source, layout=layout) for source in sources]

    def _unpacked(self, outer: Source) -> list[Source]:
        files = peeking.list_tar(outer, self.storage, self.config).files
        self.inputs.unread([f.path for f in files if container_of(f.path) != "shards"], outer.name)
        files = [file for file in files if container_of(file.path) == "shards"]
        if bad := next((file for file in files if file.problem), None):
            raise InputError(f"{outer.name}: `{bad.path}` cannot be read: {bad.problem}.")
        kept = choose_split([f.path for f in files], self.config.split, outer.name, self.inputs)
        return [
            replace(
                outer,
                name=f"{outer.name}/{file.path}",
                size=file.size,
                fingerprint=fingerprint_of(outer.fingerprint, file.at),
                inner=file,
            )
            for file in files
            if kept is None or file.path in kept
        ]

    def _by_name(self, sources: list[Source]) -> list[Source] | None:
        """Each archive as one class, unless their names are those of a series of shards."""
        paths = [source.inner.path if source.inner else source.path for source in sources]
        names = [without_suffix(path).rpartition("/")[2] for path in paths]
        is_wordnet = all(re.fullmatch("n[0-9]{8}", name) for name in names)
        is_series = len({re.sub("[0-9]+", "", name) for name in names}) < len(names) / 2 + 1
        is_series |= len(os.path.commonprefix(names)) > 3  # noqa: RUF071
        if self.config.label == "archive":
            self.inputs.applied.add("data.label")
        elif self.config.label is not None or (is_series and not is_wordnet):
            return None
        labels = [as_label(name) for name in names]
        homes = dict(zip(labels, paths, strict=True))
        layout = SourceLayout(
            "archive", "the names of the archives", None, self.config.image, homes
        )
        self.inputs.applied.update(["data.image"] * (sources[0].container == "shards"))
        return [
            replace(
                s,
                layout=layout,
                label=label,
                files=tuple(f._replace(label=label, table=None) for f in s.files),
            )
            for s, label in zip(sources, labels, strict=True)
        ]


def _within(tree: Tree, folder: str) -> Tree:
    start = f"{folder}/" * bool(folder)
    files = [f._replace(path=f.path[len(start) :]) for f in tree.files if f.path.startswith(start)]
    folders = [path[len(start) :] for path in tree.folders if path.startswith(start)]
    return replace(tree, files=files, folders=folders)
