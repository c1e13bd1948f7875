"""What a pattern, a folder or an archive holds."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from braceexpand import braceexpand

from mendata_ray.data.sources import File, is_hidden, natural
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import absolute, is_http, is_local, redact
from mendata_ray.errors import InputError

Info = dict[str, Any]
FORMAT_1_STAMPS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "updated")
# What changes when a file does. The hub, HTTP, Azure and FTP each have their own.
STAMPS = (
    *FORMAT_1_STAMPS,
    "blob_id",
    "xet_hash",
    "Content-MD5",
    "Digest",
    "Last-Modified",
    "last_modified",
    "modify",
)


@dataclass
class Tree:
    """The files of a folder or an archive."""

    name: str
    files: list[File]
    read: Callable[[File], bytes]
    folders: list[str] = field(default_factory=list)  # where they are known: empty ones too
    infos: dict[str, Info] = field(default_factory=dict)  # of a folder's files, by path


def version(info: Info, stamps: tuple[str, ...] = STAMPS) -> tuple[int, str]:
    return info.get("size") or 0, next(
        (str(info[k]) for k in stamps if info.get(k) is not None), ""
    )


def expand(pattern: str, storage: Storage) -> Iterator[tuple[str, bool]]:
    """Each path or URL, with its links unresolved, and whether a wildcard matched it."""
    root, rest = "", absolute(pattern)
    if is_local(rest):
        # Brackets and braces in a folder that exists are only its name.
        whole = Path(pattern.removeprefix("file://")).expanduser().absolute()
        existing = next(path for path in (whole, *whole.parents) if os.path.lexists(path))
        if existing == whole:
            yield str(whole), False
            return
        root, rest = f"{str(existing).rstrip('/')}/", str(whole.relative_to(existing))
    try:
        patterns = braceexpand(rest, escape=False)
    except ValueError:
        raise InputError(f"{redact(pattern)} has a brace without its partner.") from None
    for one in patterns:
        if is_http(one) or not re.search(r"[*?\[]", one) or storage.exists(root + one):
            yield root + one, False
            continue
        if root:
            found = [root + p for p in glob.glob(one, root_dir=root, recursive=True)]  # noqa: PTH207
        else:
            found = _glob(one, storage)
        if not (found := [url for url in found if not is_hidden(url.rpartition("/")[2])]):
            raise InputError(f"{redact(root + one)} matches no shards or other files. Check it.")
        yield from ((url, True) for url in sorted(found, key=natural))


def _glob(pattern: str, storage: Storage) -> list[str]:
    """fsspec's paths lack the host or account, so each match is put back under the fixed start."""
    first, chain, outer = pattern.partition("::")
    scheme, _, rest = first.partition("://")
    host = (
        rest.partition("/")[0] if "@" in rest.partition("/")[0] else ""
    )  # a password may hold `*`
    fixed = host + re.split(r"[*?\[]", rest[len(host) :])[0]
    fixed = fixed[: fixed.rfind("/") + 1]
    fs, root = storage.locate(f"{scheme}://{fixed}{chain}{outer}")
    start = f"{root.rstrip('/')}/" * bool(root)
    paths = storage.retrying(pattern, lambda: fs.glob(start + rest[len(fixed) :]))
    within = (path.lstrip("/").removeprefix(start.lstrip("/")) for path in paths)
    return [f"{scheme}://{fixed}{path}{chain}{outer}" for path in within]


def list_folder(url: str, storage: Storage) -> Tree:
    infos = storage.retrying(url, lambda: dict(_walk(url, storage)))
    paths = sorted((path for path in infos if not is_hidden(path)), key=natural)
    return Tree(
        redact(url),
        [
            File(path, version(infos[path])[0], problem=infos[path].get("problem"))
            for path in paths
            if infos[path].get("type") != "directory"
        ],
        lambda file: storage.read(f"{url}/{file.path}"),
        [path for path in paths if infos[path].get("type") == "directory"],
        infos,
    )


def _walk(url: str, storage: Storage) -> Iterator[tuple[str, Info]]:
    fs, root = storage.locate(url)
    if not is_local(url):
        for path, info in fs.find(root, detail=True).items():
            yield path.lstrip("/").removeprefix(root.lstrip("/")).lstrip("/"), info
        return

    def walk(folder: str, above: tuple[str, ...]) -> Iterator[tuple[str, Info]]:
        for entry in os.scandir(f"{root}/{folder}"):  # unlike fsspec, follows links to folders
            path = folder + entry.name
            if is_hidden(entry.name):
                continue
            if entry.is_symlink() and not Path(entry.path).exists():
                yield path, {"problem": "it is a link whose target is gone"}
            elif entry.is_file():
                yield path, {"size": entry.stat().st_size, "mtime": entry.stat().st_mtime}
            elif not entry.is_dir():
                yield path, {"problem": "it is not a regular file"}
            elif (real := os.path.realpath(entry.path)) not in above:
                yield path, {"type": "directory"}
                yield from walk(f"{path}/", (*above, real))

    yield from walk("", (root,))
