"""What a pattern, a folder or an archive holds."""

import glob
import math
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from braceexpand import braceexpand

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.sources import File, is_hidden, is_litter, natural
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute, around_path, is_http, is_local, join, path_of

Info = dict[str, Any]
# What changes when a file does. Each kind of store has its own.
STAMPS = (
    *("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "updated", "blob_id"),
    *("xet_hash", "Content-MD5", "Digest", "Last-Modified", "last_modified", "modify"),
)
_WILDCARD, _SPECIAL = re.compile(r"[*?\[]"), re.compile(r"[*?\[{}]")


@dataclass
class Tree:
    """The files of a folder or an archive."""

    name: str
    files: list[File]
    read: Callable[[File], bytes]
    folders: list[str] = field(default_factory=list)  # where they are known: empty ones too
    infos: dict[str, Info] = field(default_factory=dict)  # of a folder's files, by path
    hidden: list[File] = field(default_factory=list)  # taken out of `files`: they are only copied

    def __post_init__(self) -> None:
        self.hidden = self.hidden + [
            _as_hidden(file) for file in self.files if is_hidden(file.path)
        ]
        self.files = [file for file in self.files if not is_hidden(file.path)]
        self.folders = [path for path in self.folders if not is_hidden(path)]

    def entries(self) -> Iterator[tuple[str, Info]]:
        """Of a folder, in an order that does not depend on its store's."""
        return iter(sorted(self.infos.items(), key=lambda entry: entry[0].rpartition("/")))

    def read_at_most(self, file: File, megabytes: int) -> bytes:
        if file.problem or file.size > megabytes * 2**20:
            problem = file.problem or f"it is larger than `data.max_member_mb` ({megabytes})"
            raise InputError(f"{self.name}/{file.path} cannot be read: {problem}.")
        return self.read(file)


def _as_hidden(file: File) -> File:
    if is_image_name(file.path):
        return file._replace(
            problem="it is a hidden image, which a loader might train on unexamined"
        )
    return file


def version(info: Info) -> tuple[int, str]:
    stamps = (str(info[key]) for key in STAMPS if info.get(key) is not None)
    return info.get("size") or 0, next(stamps, "")


def expand(pattern: str, storage: Storage) -> Iterator[tuple[str, bool]]:
    """Each path or URL, with its links unresolved, and whether a wildcard matched it."""
    url = absolute(pattern)
    # Brackets and braces in a folder that exists are only its name.
    root, rest = _split_path(pattern) if is_local(url) else _split_url(url, storage)
    if not rest:
        yield root, False
        return
    try:
        patterns = braceexpand(rest, escape=False)
    except ValueError:
        raise InputError(f"{redact(pattern)} has a brace without its partner.") from None
    for one in patterns:
        _, own, after = around_path(root + one)
        is_plain = is_http(own) or not _WILDCARD.search(one.removesuffix(after))
        if is_plain or storage.exists(root + one):
            yield root + one, False
            continue
        if is_local(url):
            found = [root + p for p in glob.glob(one, root_dir=root, recursive=True)]  # noqa: PTH207
        else:
            found = _glob(root + one, storage)
        if not (found := [u for u in found if not is_hidden(path_of(u).rpartition("/")[2])]):
            raise InputError(f"{redact(root + one)} matches no shards or other files. Check it.")
        yield from ((match, True) for match in sorted(found, key=natural))


def _split_path(pattern: str) -> tuple[str, str]:
    """The start that exists, and the rest."""
    whole = Path(pattern.removeprefix("file://")).expanduser().absolute()
    existing = next(path for path in (whole, *whole.parents) if os.path.lexists(path))
    if existing == whole:
        return str(whole), ""
    return f"{str(existing).rstrip('/')}/", str(whole.relative_to(existing))


def _split_url(url: str, storage: Storage) -> tuple[str, str]:
    """The start that is no pattern, and the rest. The store is asked only about doubtful names."""
    before, own, after = around_path(url)
    if is_http(own) or "{" in after:  # the archive's own name has to be expanded first
        return "", url
    scheme, mark, path = own.partition("://")
    names, start = path.split("/"), scheme + mark
    if "@" in names[0] and "{" not in names[0] and not after:  # a password may hold `*`
        start += f"{names.pop(0)}/"
    for depth, name in enumerate(names):
        if _SPECIAL.search(name):
            is_bucket = start == scheme + mark and not after  # it cannot have such a name
            if is_bucket or not storage.exists(before + start + name + after):
                return before + start, "/".join(names[depth:]) + after
        start += f"{name}/"
    return url, ""


def _glob(pattern: str, storage: Storage) -> list[str]:
    """fsspec's paths lack the host or account, so each match is put back under the fixed start."""
    fixed, rest = _split_url(pattern, storage)
    after = around_path(pattern)[2]
    fs, root = storage.retrying(pattern, lambda: storage.locate(fixed + after))
    start = f"{root.rstrip('/')}/" if root else ""
    paths = storage.retrying(
        pattern, lambda: fs.glob(glob.escape(start) + rest.removesuffix(after))
    )
    if _skips_folders(fs) and paths:  # then its `glob` may have too
        depth = math.inf if "**" in rest else rest.removesuffix(after).count("/") + 1
        storage.retrying(pattern, lambda: list(_files_under(fs, root, depth)))
    within = (path.lstrip("/").removeprefix(start.lstrip("/")) for path in paths)
    return [f"{fixed}{path}{after}" for path in within]


def _skips_folders(fs: Any) -> bool:
    """fsspec's own `find` passes over a folder that it cannot list. An object store's does not."""
    owner = next(kind for kind in type(fs).__mro__ if {"find", "_find"} & vars(kind).keys())
    return owner.__module__ in ("fsspec.spec", "fsspec.asyn")


def _files_under(fs: Any, folder: str, depth: float = math.inf) -> Iterator[tuple[str, Info]]:
    for info in fs.ls(folder, detail=True):
        if info["type"] != "directory":
            yield info["name"], info
        elif depth > 1 and info["name"].rstrip("/") != folder.rstrip("/"):
            yield from _files_under(fs, info["name"], depth - 1)


def reader(url: str, storage: Storage) -> Callable[[File], bytes]:
    return lambda file: storage.read(join(url, file.path))


def tree_of(name: str, read: Callable[[File], bytes], infos: dict[str, Info]) -> Tree:
    paths = sorted((path for path in infos if not is_litter(path)), key=natural)
    files = [as_file(path, infos[path]) for path in paths if infos[path].get("type") != "directory"]
    folders = [path for path in paths if infos[path].get("type") == "directory"]
    return Tree(name, files, read, folders, infos)


def as_file(path: str, info: Info) -> File:
    return File(path, info.get("size") or 0, problem=info.get("problem"))


def walk(url: str, storage: Storage) -> Iterator[tuple[str, Info]]:
    """One folder's entries after another's."""
    fs, root = storage.locate(url)
    if not is_local(url):
        found = dict(_files_under(fs, root)) if _skips_folders(fs) else fs.find(root, detail=True)
        for path in sorted(found, key=lambda path: path.rpartition("/")):
            yield path.lstrip("/").removeprefix(root.lstrip("/")).lstrip("/"), found[path]
        return

    def below(folder: str, above: tuple[str, ...]) -> Iterator[tuple[str, Info]]:
        inner = []
        for entry in os.scandir(f"{root}/{folder}"):  # unlike fsspec, follows links to folders
            path = folder + entry.name
            if is_litter(entry.name):
                continue
            if entry.is_symlink() and not Path(entry.path).exists():
                yield path, {"problem": "it is a link whose target is gone"}
            elif entry.is_file():
                yield path, {"size": entry.stat().st_size, "mtime": entry.stat().st_mtime}
            elif not entry.is_dir():
                yield path, {"problem": "it is not a regular file"}
            elif (real := os.path.realpath(entry.path)) not in above:
                yield path, {"type": "directory"}
                inner.append((f"{path}/", (*above, real)))
        for own in inner:
            yield from below(*own)

    yield from below("", (root,))
