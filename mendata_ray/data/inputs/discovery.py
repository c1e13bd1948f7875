"""From what the user typed to sources, each with its layout and a fingerprint."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from mendata_ray.config import DataConfig
from mendata_ray.data.formats import parquet
from mendata_ray.data.formats.archives import container_of
from mendata_ray.data.formats.indexes import INDEXES
from mendata_ray.data.images import is_image_name
from mendata_ray.data.inputs import parquet_layout
from mendata_ray.data.inputs.inspection import Found, Inspection
from mendata_ray.data.inputs.listing import expand, list_folder, version
from mendata_ray.data.sources import (
    CLASSES_FILE,
    Inputs,
    Role,
    Source,
    fingerprint_of,
    listed,
)
from mendata_ray.data.splits import choose_split, split_of
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import absolute, is_chain, is_http, join, links, name_of, path_of, redact
from mendata_ray.errors import InputError

ILLUSTRATIONS = 10  # so few images beside archives are not the set
_ZIP_URL = re.compile(r"zip://(?P<folder>[^*?{]*)")
_MAGIC = {b"PK\3\4": "zip", b"PAR1": "parquet"}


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
        sources, inspection = [], Inspection(self.role, self.storage, self.config, self.inputs)
        for (container, folder), own in siblings.items():
            if container != "folder":
                inspection.read_beside(folder)
            sources += inspection.sources(container, own)
        self.inputs.sources += sorted(sources, key=lambda source: position[source.url])

    def _matches(self, pattern: str) -> list[Found]:
        if not pattern.strip():
            raise InputError(f"A {self.role} source is an empty string. Give a path or a URL.")
        first, *outer = links(pattern)
        if outer and (zipped := _ZIP_URL.fullmatch(first)) and not container_of(zipped["folder"]):
            url = absolute("::".join(outer))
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
            elif kind := container_of(path_of(url)) or (not matched and self._sniff(url)):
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
        if kind == "parquet" and images and not self._has_images(join(url, packed[kind][0])):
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
        return [Found(join(url, p), kind, tree.infos[p]) for p in packed[kind]] if kind else []

    def _has_images(self, url: str) -> bool:
        with parquet.opened(absolute(url), redact(url), self.storage, self.config) as file:
            return bool(parquet_layout.image_columns(file))

    def _snapshot(self, url: str) -> str:
        """In a Hugging Face cache, the revision that is meant."""
        if is_http(url) or not all(
            self.storage.exists(join(url, x)) for x in ("snapshots", "blobs")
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
        if is_chain(url):  # a file inside another
            path = path_of(url).rpartition("/")[2]
        return Source(self.role, url, name, size, fingerprint, (), one.container, path=path)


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
