"""From what the user typed to a list of shards and image folders, each with a fingerprint."""

import hashlib
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from braceexpand import braceexpand

from mendata_ray.data.images import is_image_name
from mendata_ray.data.storage import Storage, absolute, is_http, is_local, redact
from mendata_ray.errors import InputError
from mendata_ray.settings import decode_text

Role = Literal["reference", "untrusted"]
SHARD_SUFFIXES = (".tar", ".tar.gz", ".tgz")
CLASSES_FILE = "classes.txt"
_VERSION_FIELDS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "updated")
_HELD_OUT = re.compile(r"(?<![a-z])(test|val|valid|validation)(?![a-z])")


class File(NamedTuple):
    """An image in a folder. `stem` is its path without the extension, made unique in the run."""

    path: str
    size: int
    stem: str = ""


@dataclass(frozen=True)
class Source:
    """One shard, or one folder of images."""

    role: Role
    url: str
    name: str  # for messages and records: no credentials
    size: int
    fingerprint: str
    files: tuple[File, ...] = ()
    container: str = "shards"


@dataclass
class Inputs:
    sources: list[Source] = field(default_factory=list)
    class_files: dict[str, list[str]] = field(default_factory=dict)  # each classes.txt found
    warnings: list[str] = field(default_factory=list)


def is_hidden(path: str) -> bool:
    """Dot files, and what macOS and Windows leave behind."""
    return any(
        (part.startswith(".") and part != "..") or part in ("__MACOSX", "Thumbs.db", "desktop.ini")
        for part in path.split("/")
    )


def natural(text: str) -> list[tuple[int, str]]:
    """A sort key that puts shard-2 before shard-10."""
    return [(int(n or -1), word) for n, word in re.findall(r"([0-9]*)([^0-9]*)", text)]


def resolve(patterns: Iterable[str], role: Role, storage: Storage, into: Inputs) -> None:
    """Add what the patterns name. Each is a shard, a brace range, a glob or a folder."""
    finder, before = _Finder(role, storage, into), len(into.sources)
    for pattern in patterns:
        if not pattern.strip():
            raise InputError(f"A {role} source is an empty string. Give a path or a URL.")
        for url in finder.expand(absolute(pattern)):
            finder.add(url)
    found = into.sources[before:]
    for folder in dict.fromkeys(s.url if s.files else s.url.rpartition("/")[0] for s in found):
        finder.read_classes(f"{folder}/{CLASSES_FILE}")
    names = [source.name.rpartition("/")[2] for source in found]
    names += {file.path.partition("/")[0] for s in found for file in s.files if "/" in file.path}
    held_out = [name for name in names if _HELD_OUT.search(name.lower())]
    if held_out and any("train" in name.lower() for name in names):
        into.warnings.append(
            f"The {role} set includes `{held_out[0]}` beside training data. "
            "If that is held-out data, name the training part alone."
        )


def check_distinct(sources: Sequence[Source], output: str) -> None:
    """No file is read twice, and the run cannot write where it reads."""
    seen: dict[str, Role] = {}
    for source in sources:
        inside = source.url.startswith(f"{output}/")
        if inside or f"{output}/".startswith(f"{source.url}/"):
            raise InputError(
                f"The output {redact(output)} and the input {source.name} lie one inside the "
                "other. Choose an output folder elsewhere."
            )
        for url in [f"{source.url}/{file.path}" for file in source.files] or [source.url]:
            if url in seen:
                both = "twice" if seen[url] == source.role else "as both reference and untrusted"
                raise InputError(f"{redact(url)} is given {both}. The sources must not overlap.")
            seen[url] = source.role


def with_unique_stems(sources: Sequence[Source]) -> list[Source]:
    """Let a.jpg and a.png, or one path in two folders, end up side by side in the output."""
    taken: set[str] = set()

    def unique(file: File) -> File:
        stem = base = file.path.rpartition(".")[0]
        copy = 1
        while (mark := _portable(stem).replace(".", "%2e")) in taken:
            copy += 1
            stem = f"{base}~{copy}"
        taken.add(mark)
        return file._replace(stem=stem)

    return [replace(source, files=tuple(map(unique, source.files))) for source in sources]


def _portable(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def fingerprint_of(*facts: Any) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def _version(info: dict[str, Any]) -> tuple[int, str]:
    return info.get("size") or 0, next((str(info[k]) for k in _VERSION_FIELDS if k in info), "")


@dataclass
class _Finder:
    role: Role
    storage: Storage
    inputs: Inputs

    def expand(self, pattern: str) -> Iterator[str]:
        if "{" not in pattern or (is_local(pattern) and Path(pattern).exists()):
            yield from self._glob(pattern)
            return
        try:
            urls = braceexpand(pattern, escape=False)
        except ValueError:
            raise InputError(f"{redact(pattern)} has a brace without its partner.") from None
        for url in urls:
            yield from self._glob(url)

    def _glob(self, url: str) -> list[str]:
        if is_http(url) or not re.search(r"[*?\[]", url) or self.storage.exists(url):
            return [url]
        matches = self.storage.call("glob", url, detail=True)
        usable = [
            self._url(url, path)
            for path, info in matches.items()
            if not is_hidden(path.rpartition("/")[2])
            and (info["type"] == "directory" or path.lower().endswith(SHARD_SUFFIXES))
        ]
        if not usable:
            raise InputError(
                f"{redact(url)} matches no shards ({', '.join(SHARD_SUFFIXES)}). "
                "For loose images, name the folder that holds the class folders."
            )
        return sorted(usable, key=natural)

    @staticmethod
    def _url(like: str, path: str) -> str:
        return path if is_local(like) else f"{like.rpartition('://')[0]}://{path}"

    def add(self, url: str) -> None:
        info = self.storage.call("info", absolute(url))
        if info["type"] == "directory":
            self._add_folder(absolute(url))
        else:
            self._add_shard(absolute(url), info)

    def _add_shard(self, url: str, info: dict[str, Any]) -> None:
        size, version = _version(info)
        source = Source(
            self.role, url, redact(url), size, fingerprint_of(redact(url), size, version)
        )
        self.inputs.sources.append(source)

    def _add_folder(self, url: str) -> None:
        listing = self.storage.retrying(url, lambda: dict(self._walk(url)))
        paths = sorted((path for path in listing if not is_hidden(path)), key=natural)
        shards = [path for path in paths if path.lower().endswith(SHARD_SUFFIXES)]
        images = [path for path in paths if is_image_name(path)]
        if shards and any("/" in path for path in images):
            raise InputError(
                f"{redact(url)} holds both shards ({shards[0]}) and folders of images "
                f"({images[-1]}). Name the shards with a glob, or move them out."
            )
        if not shards and not images:
            raise InputError(
                f"{redact(url)} holds no shards ({', '.join(SHARD_SUFFIXES)}) and no images. "
                f"Check the {self.role} path."
            )
        for path in shards:
            self._add_shard(absolute(f"{url}/{path}"), listing[path])
        if not shards:
            files = tuple(File(path, _version(listing[path])[0]) for path in images)
            fingerprint = fingerprint_of(
                redact(url), [(path, _version(listing[path])) for path in images]
            )
            size = sum(file.size for file in files)
            self.inputs.sources.append(
                Source(self.role, url, redact(url), size, fingerprint, files, "folder")
            )
        if strays := sorted(set(paths) - {*(shards or images), CLASSES_FILE}):
            self.inputs.warnings.append(
                f"{len(strays):,} other file(s) in {redact(url)} are not part of the set and are "
                f"not copied, such as `{strays[0]}`."
            )

    def _walk(self, url: str) -> Iterator[tuple[str, dict[str, Any]]]:
        fs, root = self.storage.locate(url)
        if not is_local(url):
            for path, info in fs.find(root, detail=True).items():
                yield path.removeprefix(root).lstrip("/"), info
            return

        def walk(folder: Path, above: tuple[Path, ...]) -> Iterator[tuple[str, dict[str, Any]]]:
            for entry in os.scandir(folder):  # unlike fsspec, follows links to folders
                path = Path(entry.path)
                if is_hidden(entry.name):
                    continue
                if not entry.is_dir():
                    stat = entry.stat()
                    facts = {"size": stat.st_size, "mtime": stat.st_mtime}
                    yield path.relative_to(root).as_posix(), facts
                elif path.resolve() not in above:
                    yield from walk(path, (*above, path.resolve()))

        yield from walk(Path(root), (Path(root),))

    def read_classes(self, url: str) -> None:
        if is_http(url) or not self.storage.exists(url):
            return
        text = decode_text(self.storage.read(url), redact(url))
        self.inputs.class_files[redact(url)] = [line.strip() for line in text.strip().splitlines()]
