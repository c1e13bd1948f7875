"""From what the user typed to sources, each with its layout and a fingerprint."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.redaction import redact
from mendata_ray.sets.formats import partitions
from mendata_ray.sets.formats.archives import source_kind
from mendata_ray.sets.formats.indexes import INDEXES
from mendata_ray.sets.inputs import parquet_layout
from mendata_ray.sets.inputs.inspection import Found, Inspection
from mendata_ray.sets.inputs.listing import Tree, version
from mendata_ray.sets.inputs.matches import Match
from mendata_ray.sets.inputs.shard_listings import with_listings
from mendata_ray.sets.inputs.trees.arrangement import ILLUSTRATIONS
from mendata_ray.sets.samples.sources import (
    BESIDE,
    CLASSES_FILE,
    Inputs,
    Role,
    Source,
    fingerprint_of,
    listed,
)
from mendata_ray.sets.samples.splits import choose_split, held_out_as_asked, split_of
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute, is_chain, is_http, join, name_of, path_of

_PREFERRED = ("shards", "parquet", "arrow", "zip", "arrays")  # if a folder holds several kinds
_KNOWN = (CLASSES_FILE, *INDEXES)
_OF_DATASETS = ("state.json", "dataset_info.json", "dataset_dict.json")  # from `save_to_disk`
# A loader would take rows from a cache of `Dataset.map`, and offsets or checksums from Spark.
_STALE = re.compile(r"(^|/)(cache-[^/]*\.arrow|_metadata|\.[^/]*\.crc)$")
_MAGIC = {b"PK\3\4": "zip", b"PAR1": "parquet"}


@dataclass(frozen=True)
class Discovery:
    role: Role
    storage: Storage
    config: DataConfig
    inputs: Inputs

    def resolve(self, patterns: Iterable[tuple[str, list[Match]]]) -> None:
        """Add what each pattern matched."""
        everything = [one for pattern, own in patterns for one in self._found(pattern, own)]
        found = [one for one in everything if one.container != BESIDE]
        read = self._in_split(found, _root(found))
        beside = self._beside(everything, read)
        root = _root(found + beside)
        siblings: dict[tuple[str, str], list[tuple[Found, Source]]] = defaultdict(list)
        position: dict[str, int] = {}
        for one in read:
            source = self._source(one, root)
            position.setdefault(source.url, len(position))
            folder = partitions.above(one.folder) if source.partition else one.folder
            siblings[one.container, folder].append((one, source))
        if blind := [name_of(f.url) for f in found if is_http(f.url) and not version(f.info)[1]]:
            self.inputs.warnings.append(
                f"The server gives no ETag or date for {listed(blind, 1)}. If it is replaced by a "
                "file of the same size, use a new output folder and `engine.feature_cache`."
            )
        sources, others = [], [self._source(one, root) for one in beside]
        inspection = Inspection(self.role, self.storage, self.config, self.inputs, others)
        for (container, folder), own in siblings.items():
            if container != "folder":
                inspection.read_beside(folder, folder[root:])
            sources += inspection.sources(container, own)
        sources = with_listings(sources, others, self.storage, self.config)
        self.inputs.sources += sorted(sources, key=lambda source: position[source.url])
        self.inputs.beside += others

    def _beside(self, everything: list[Found], read: list[Found]) -> list[Found]:
        """The files that came with those that are read. Their indexes are written anew."""
        if any(one.container == "folder" for one in everything):
            return []
        known = {one.url for one in read}
        known |= {
            f"{one.folder}/{name}" for one in read if one.container == "shards" for name in INDEXES
        }
        others = {one.url: one for one in everything if one.url not in known}
        return [replace(one, container=BESIDE) for one in others.values()]

    def _found(self, pattern: str, matches: list[Match]) -> list[Found]:
        found: list[Found] = []
        loose: set[str] = set()
        for url, info, is_named, tree, inside in matches:
            if inside is not None:
                found.append(Found(url, "zip", info, inside=inside))
            elif tree is not None:
                found += self._in_folder(url, tree, required=is_named)
            else:
                kind = source_kind(path_of(url)) or (is_named and self._sniff(url))
                found.append(Found(url, kind or BESIDE, info))
                loose.add(url)
        if any(one.container == "shards" for one in found):
            found = [
                replace(one, container=BESIDE) if self._is_spare(one) else one for one in found
            ]
        if all(one.container == BESIDE for one in found):
            raise InputError(
                f"{redact(pattern)} matches no shards, archives or Parquet files. "
                "For loose images, name the folder that holds them."
            )
        names = (
            one.url.rpartition("/")[2]
            for one in found
            if one.container == BESIDE and one.url in loose
        )
        self.inputs.pass_over([name for name in names if name not in _KNOWN], redact(pattern))
        return found

    def _is_spare(self, one: Found) -> bool:
        """img2dataset writes a Parquet file of metadata beside each shard, and DataComp an .npz."""
        return one.container == "arrays" or (
            one.container == "parquet" and not self._has_images(one.url)
        )

    def _sniff(self, url: str) -> str:
        def head() -> bytes:
            with self.storage.open(absolute(url)) as file:
                return file.read(4)

        return _MAGIC.get(self.storage.retrying(url, head), "shards")

    def _in_folder(self, url: str, tree: Tree, required: bool) -> list[Found]:
        images = [file.path for file in tree.files if is_image_name(file.path)]
        packed: dict[str | None, list[str]] = defaultdict(list)
        for file in tree.files:
            if not _STALE.search(file.path):
                packed[source_kind(file.path)].append(file.path)
        kind = next((kind for kind in _PREFERRED if packed[kind]), None)
        if images and kind in ("parquet", "arrow"):
            kind = kind if self._has_images(join(url, packed[kind][0])) else None
        if kind and len(images) > ILLUSTRATIONS and kind not in ("zip", "arrays"):
            if kind != "shards" or any("/" in path for path in images):
                raise InputError(
                    f"{redact(url)} holds both shards ({packed[kind][0]}) and folders of images "
                    f"({images[-1]}). Name the shards with a glob, or move them out."
                )
        elif len(images) > ILLUSTRATIONS or (images and kind == "arrays"):
            kind = None
        if kind is None and images:
            return [Found(url, "folder", {}, tree)]
        if kind is None and required:
            raise InputError(
                f"{redact(url)} holds no shards, archives, Parquet, Arrow or .npz files, and no "
                f"images. Check the {self.role} path. Data in any other form, such as .npy or "
                "HDF5, can be passed from Python as arrays or as a data set."
            )
        read = set(packed[kind] if kind else ())
        others = (file.path for file in tree.files if file.path not in read)
        known = (*_KNOWN, *_OF_DATASETS) if kind == "arrow" else _KNOWN
        self.inputs.pass_over([p for p in others if p.rpartition("/")[2] not in known], redact(url))
        if stale := [f.path for f in (*tree.files, *tree.hidden) if _STALE.search(f.path)]:
            self.inputs.warnings.append(
                f"{len(stale):,} cache file(s) in {redact(url)} describe the data as it was, and "
                f"are not copied: {listed(stale)}."
            )
        unwanted = set(stale)
        return [
            Found(
                join(url, f.path), kind if kind and f.path in read else BESIDE, tree.infos[f.path]
            )
            for f in (*tree.files, *tree.hidden)
            if f.path not in unwanted and (f.path in read or not f.problem)
        ]

    def _has_images(self, url: str) -> bool:
        source = Source(
            self.role, absolute(url), redact(url), 0, "", (), source_kind(url) or "parquet"
        )
        return bool(parquet_layout.image_columns(source, self.storage, self.config))

    def _in_split(self, found: list[Found], root: int) -> list[Found]:
        names = [redact(one.url)[len(redact(one.url[:root])) :] for one in found]
        asked = (self.config.split, f"The {self.role} set", self.inputs)
        kept = choose_split(names, *asked)
        doubtful = {x for x in names if split_of(x.rpartition("/")[2]) not in (None, "train")}
        if kept is None and 0 < len(doubtful) < len(set(names)):
            kept = held_out_as_asked(names, doubtful, *asked)
        return [one for one, name in zip(found, names, strict=True) if not kept or name in kept]

    def _source(self, one: Found, root: int) -> Source:
        path = redact(one.url)[len(redact(one.url[:root])) :]
        url, (size, stamp) = absolute(one.url), version(one.info)
        name = name_of(url if source_kind(url) or one.tree else one.url)
        fingerprint = fingerprint_of(name_of(url), size, stamp, *filter(None, [one.inside]))
        if is_chain(url):  # a file inside another
            path = path_of(url).rpartition("/")[2]
        source = Source(self.role, url, name, size, fingerprint, (), one.container, path=path)
        if one.container == "parquet":
            return replace(source, partition=partitions.values_in(path))
        return source


def _root(found: list[Found]) -> int:
    """The length of the folder that they all lie in."""
    urls = [one.url.partition("?")[0] if is_http(one.url) else one.url for one in found]
    return os.path.commonprefix(urls).rfind("/") + 1  # noqa: RUF071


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
            said = f"`{key}={redact(value)}`"
            inputs.warnings.append(f"{said} does not apply to every source: {reason}.")
