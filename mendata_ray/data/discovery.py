"""From what the user typed to sources, each with its layout and a fingerprint."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mendata_ray.config import DataConfig
from mendata_ray.data import archives, parquet
from mendata_ray.data.archives import container_of, without_suffix
from mendata_ray.data.images import is_image_name
from mendata_ray.data.indexes import INDEXES, read_indexes
from mendata_ray.data.label_tables import SUFFIXES as TABLE_SUFFIXES
from mendata_ray.data.labels import LABEL_FIELDS, as_label, class_list
from mendata_ray.data.listing import Info, Tree, expand, list_folder, version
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
from mendata_ray.data.splits import choose_split, split_of
from mendata_ray.data.storage import Storage
from mendata_ray.data.trees import Arrangement
from mendata_ray.data.urls import absolute, is_http, name_of, redact
from mendata_ray.errors import InputError

ILLUSTRATIONS = 10  # so few images beside archives are not the set
_ZIP_URL = re.compile(r"zip://(?P<folder>[^*?:{]*)::(?P<url>.+)")
_MAGIC = {b"PK\3\4": "zip", b"PAR1": "parquet"}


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
class Discovery:
    role: Role
    storage: Storage
    config: DataConfig
    inputs: Inputs

    def resolve(self, patterns: Iterable[str]) -> None:
        """Add what the patterns name. Each is a file, a brace range, a glob or a folder."""
        found = [one for pattern in patterns for one in self._matches(pattern)]
        root = os.path.commonprefix([one.url.partition("?")[0] for one in found]).rfind("/") + 1  # noqa: RUF071
        siblings: dict[tuple[str, str], list[tuple[Found, Source]]] = defaultdict(list)
        position: dict[str, int] = {}
        for one in self._in_split(found, root):
            source = self._source(one, redact(one.url)[len(redact(one.url[:root])) :])
            position.setdefault(source.url, len(position))
            siblings[one.container, one.folder].append((one, source))
        if blind := [name_of(f.url) for f in found if is_http(f.url) and not version(f.info)[1]]:
            self.inputs.warnings.append(
                f"The server gives no ETag or date for {listed(blind, 1)}. If it is replaced by a "
                "file of the same size, use a new output folder and `engine.feature_cache`."
            )
        sources = []
        for (container, folder), own in siblings.items():
            if container != "folder":
                self._read_beside(folder)
            sources += self._looked_into(container, own)
        self.inputs.sources += sorted(sources, key=lambda source: position[source.url])

    # What is there

    def _matches(self, pattern: str) -> list[Found]:
        if not pattern.strip():
            raise InputError(f"A {self.role} source is an empty string. Give a path or a URL.")
        if (zipped := _ZIP_URL.fullmatch(pattern)) and not container_of(zipped["folder"]):
            url = absolute(zipped["url"])
            return [
                Found(
                    url, "zip", self.storage.call("info", url), inside=zipped["folder"].strip("/")
                )
            ]
        found, unread = [], []
        for url, matched in expand(pattern, self.storage):
            info = self.storage.call("info", absolute(url))
            if info["type"] == "directory":
                found += self._in_folder(url, required=not matched)
            elif kind := container_of(re.split(r"\?|::", url)[0]) or (
                not matched and self._sniff(url)
            ):
                found.append(Found(url, kind, info))
            elif url.rpartition("/")[2] not in (CLASSES_FILE, *INDEXES):
                unread.append(url.rpartition("/")[2])
        if any(one.container == "shards" for one in found):
            # img2dataset writes a Parquet file of metadata beside each shard.
            spare = {
                f.url for f in found if f.container == "parquet" and not self._has_images(f.url)
            }
            unread += sorted(url.rpartition("/")[2] for url in spare)
            found = [one for one in found if one.url not in spare]
        if not found:
            raise InputError(
                f"{redact(pattern)} matches no shards, archives or Parquet files. "
                "For loose images, name the folder that holds them."
            )
        self.inputs.unread(unread, redact(pattern))
        return found

    def _sniff(self, url: str) -> str:
        def head() -> bytes:
            with self.storage.open(absolute(url)) as file:
                return file.read(4)

        return _MAGIC.get(self.storage.retrying(url, head), "shards")

    def _in_folder(self, url: str, required: bool) -> list[Found]:
        url = self._snapshot(url)
        tree = list_folder(absolute(url), self.storage)
        images = [file.path for file in tree.files if is_image_name(file.path)]
        packed: dict[str | None, list[str]] = defaultdict(list)
        for file in tree.files:
            packed[container_of(file.path)].append(file.path)
        kind = next((kind for kind in ("shards", "parquet", "zip") if packed[kind]), None)
        if kind == "parquet" and images and not self._has_images(f"{url}/{packed[kind][0]}"):
            kind = None
        if kind and len(images) > ILLUSTRATIONS:
            if kind != "zip" and (kind == "parquet" or any("/" in path for path in images)):
                raise InputError(
                    f"{redact(url)} holds both shards ({packed[kind][0]}) and folders of images "
                    f"({images[-1]}). Name the shards with a glob, or move them out."
                )
            kind = None if kind == "zip" else kind
        if kind is None and images:
            return [Found(url, "folder", {}, tree)]
        if kind is None and required:
            raise InputError(
                f"{redact(url)} holds no shards, archives, Parquet files or images. "
                f"Check the {self.role} path."
            )
        read = set(packed[kind] if kind else ())
        others = (file.path for file in tree.files if file.path not in read)
        known = (CLASSES_FILE, *INDEXES)
        self.inputs.unread([p for p in others if p.rpartition("/")[2] not in known], redact(url))
        return [Found(f"{url}/{p}", kind, tree.infos[p]) for p in packed[kind]] if kind else []

    def _has_images(self, url: str) -> bool:
        with parquet.opened(absolute(url), redact(url), self.storage, self.config) as file:
            return bool(parquet.image_columns(file))

    def _snapshot(self, url: str) -> str:
        """In a Hugging Face cache, the revision that is meant."""
        if is_http(url) or not all(
            self.storage.exists(f"{url}/{x}") for x in ("snapshots", "blobs")
        ):
            return url
        revisions = self.storage.names(f"{url}/snapshots")
        if self.storage.exists(main := f"{url}/refs/main"):
            current = self.storage.read(main).decode(errors="replace").strip()
            revisions = [current] if current in revisions else revisions
        if len(revisions) != 1:
            raise InputError(
                f"Name one of the revisions in {redact(url)}/snapshots: {listed(revisions)}."
            )
        return f"{url}/snapshots/{revisions[0]}"

    def _in_split(self, found: list[Found], root: int) -> list[Found]:
        names = [redact(one.url)[len(redact(one.url[:root])) :] for one in found]
        kept = choose_split(names, self.config.split, f"The {self.role} set", self.inputs)
        if kept is not None:
            return [one for one, name in zip(found, names, strict=True) if name in kept]
        held_out = [name for name in names if split_of(name) not in (None, "train")]
        if held_out and len(held_out) < len(names):
            self.inputs.warnings.append(
                f"The {self.role} set includes `{held_out[0]}`. "
                "If that is held-out data, name the training part alone."
            )
        return found

    def _source(self, one: Found, path: str) -> Source:
        url, (size, stamp) = absolute(one.url), version(one.info)
        name = name_of(url if container_of(url) or one.tree else one.url)
        fingerprint = fingerprint_of(name_of(url), size, stamp, *filter(None, [one.inside]))
        if "::" in url:  # a file inside another
            path = url.partition("::")[0].rpartition("/")[2]
        return Source(self.role, url, name, size, fingerprint, (), one.container, path=path)

    def _read_beside(self, folder: str) -> None:
        """The names of the classes, and any index. An earlier output has its names one level up."""
        if is_http(folder) or "::" in folder:
            return
        above, _, name = folder.rpartition("/")
        is_output = name == "data" and self.storage.exists(f"{above}/{MANIFEST}")
        if self.storage.exists(url := f"{above if is_output else folder}/{CLASSES_FILE}"):
            self.inputs.class_lists[redact(url)] = class_list(self.storage.read(url), redact(url))
        self.inputs.indexes |= read_indexes(folder, self.storage)

    # What is in it

    def _looked_into(self, container: str, own: list[tuple[Found, Source]]) -> list[Source]:
        """Sources of one kind, from one folder."""
        sources, tools = [source for _, source in own], (self.storage, self.config)
        if container == "parquet":
            layout = parquet.layout_of(sources, *tools, self.inputs)
            return [replace(source, layout=layout) for source in sources]
        if container == "shards":
            return self._tars(sources)
        arranged = []
        for one, source in own:
            tree = one.tree or _within(archives.list_zip(source, *tools), one.inside)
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
            self._read_beside(source.url)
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
        names = archives.glimpse(first, self.storage, self.config)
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
            tree = archives.list_tar(first, self.storage, self.config)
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
        files = archives.list_tar(outer, self.storage, self.config).files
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


def check_settings(config: DataConfig, inputs: Inputs) -> None:
    """A setting that no source has a use for is an error, and one that some lack is mentioned."""
    for name in ("label", "image", "split"):
        key, value = f"data.{name}", getattr(config, name)
        if value is None or (name, value) == ("label", "none"):
            continue
        lack = "it has no such split" if name == "split" else "its images are files of their own"
        reason = inputs.inapplicable.get(key)
        if key not in inputs.applied:
            raise InputError(
                f"`{key}={value}` does not apply to this input: {reason or lack}. "
                "Change it, or leave it out."
            )
        if reason:
            inputs.warnings.append(f"`{key}={value}` does not apply to every source: {reason}.")
