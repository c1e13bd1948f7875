"""What a run reads: its sources, and how each is laid out."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

from mendata_ray.data.urls import redact
from mendata_ray.errors import InputError

Role = Literal["reference", "untrusted"]
Label = int | str | None
CLASSES_FILE = "classes.txt"


class File(NamedTuple):
    """A file in a folder or an archive."""

    path: str
    size: int
    at: tuple[int, ...] = ()  # where its archive keeps it
    problem: str | None = None
    # Of an image:
    stem: str = ""  # its path without the extension, made unique in the run
    label: Label = None
    depth: int = 0  # how many of the folders in its path its class's folder stands in for
    sides: tuple["File", ...] = ()  # captions, JSON and the like, under the same name
    table: int | None = None  # which of its source's tables lists it
    row: dict[str, Any] | None = None


class LabelTable(NamedTuple):
    """A CSV or JSONL file that lists images."""

    path: str
    columns: tuple[str, ...]
    image: str  # the column of file names
    label: str | None
    delimiter: str | None  # None for JSONL
    encoding: str
    has_header: bool


@dataclass(frozen=True)
class SourceLayout:
    labels: Literal["fields", "folders", "table", "archive", "column", "none"] = "fields"
    origin: str = ""  # of the labels, in words
    setting: str | None = None  # the field or column of the label; by default the usual ones
    image: str | None = None  # likewise
    homes: Mapping[Label, str] = field(default_factory=dict)  # each class's folder or archive
    tables: tuple[LabelTable, ...] = ()
    spellings: Mapping[Label, Any] = field(default_factory=dict)  # a folder's class in its table
    schema: bytes = b""  # of Parquet
    splits: tuple[str, ...] | None = None  # of Parquet: the values of `split` whose rows are read
    keeps_schema: bool = False  # all sources have it, so Parquet output can have it too
    is_format_1: bool = False  # found as that format found it


@dataclass(frozen=True)
class Source:
    """One shard, archive or Parquet file, or one folder of images."""

    role: Role
    url: str
    name: str  # for messages and records: no credentials
    size: int
    fingerprint: str
    files: tuple[File, ...] = ()
    container: str = "shards"
    layout: SourceLayout = field(default_factory=SourceLayout)
    path: str = ""  # under the folder that all sources share; once placed, under the output
    inner: File | None = None  # if it is a tar inside the one at `url`
    label: Label = None  # of a whole archive

    @property
    def kind(self) -> str:
        """In a user's words."""
        if self.inner is not None:
            return "tar in a tar"
        if self.layout.labels == "archive":
            return "class archive"
        words = {"shards": "shard", "packed": "packed folder", "parquet": "Parquet file"}
        return words.get(self.container, self.container)


@dataclass
class Inputs:
    sources: list[Source] = field(default_factory=list)
    class_lists: dict[str, list[str]] = field(default_factory=dict)  # by where each was found
    indexes: dict[str, Any] = field(default_factory=dict)  # beside the shards, by file name
    warnings: list[str] = field(default_factory=list)
    applied: set[str] = field(default_factory=set)  # settings that some source had a use for
    inapplicable: dict[str, str] = field(default_factory=dict)  # by setting: why one had none

    def unread(self, paths: Sequence[str], where: str) -> None:
        if paths:
            self.warnings.append(
                f"{len(paths):,} other file(s) in {where} are not part of the set and are not "
                f"copied: {listed(paths)}."
            )


def side_field(image: File, side: File) -> str:
    return side.path[len(image.path.rpartition(".")[0]) + 1 :]


def listed(names: Sequence[object], most: int = 5) -> str:
    return ", ".join(f"`{name}`" for name in names[:most]) + ", …" * (len(names) > most)


def is_hidden(path: str) -> bool:
    """Dot files, and what macOS and Windows leave behind."""
    return any(
        (part.startswith(".") and part != "..") or part in ("__MACOSX", "Thumbs.db", "desktop.ini")
        for part in path.split("/")
    )


def natural(text: str) -> list[tuple[int, str]]:
    """A sort key that puts shard-2 before shard-10."""
    return [(int(n or -1), word) for n, word in re.findall(r"([0-9]*)([^0-9]*)", text)]


def escapes(path: str) -> bool:
    return ".." in path.replace("\\", "/").split("/")


def safe(text: str) -> str:
    """One short path component that cannot be hidden or point elsewhere."""
    name = "".join(
        c if c.isalnum() or c in " ,()" else quote(c, safe="", errors="surrogateescape")
        for c in text
    )
    name = "%2E" + name[1:] if name.startswith(".") else name
    if len(name.encode()) <= 100:
        return name
    start = name.encode()[:80].decode(errors="ignore")
    return f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"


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
        files = source.files or [source.inner] * (source.inner is not None)
        for url in dict.fromkeys([f"{source.url}/{f.path}" for f in files if f] or [source.url]):
            if url in seen:
                both = "twice" if seen[url] == source.role else "as both reference and untrusted"
                raise InputError(f"{redact(url)} is given {both}. The sources must not overlap.")
            seen[url] = source.role


def with_unique_stems(
    sources: Sequence[Source], name_of: Callable[[Label], str] | None = None
) -> list[Source]:
    """Let a.jpg and a.png, or one path in two folders, end up side by side in the output.

    With `name_of`, they can also when each is put straight into a folder of its class's name.
    """
    taken: set[str] = set()
    # Labels in side files are not known yet, so such an image might go to any folder.
    are_known = all(source.layout.labels != "fields" for source in sources if source.files)

    def marks(stem: str, file: File) -> set[str]:
        paths = [stem]
        if name_of is not None:
            folder = f"{name_of(file.label)}/" if are_known and file.label is not None else ""
            paths.append(folder + stem.split("/", file.depth)[-1])
        return {portable(path).replace(".", "%2e") for path in paths}

    def unique(file: File) -> File:
        stem = base = file.path.rpartition(".")[0]
        copy = 1
        while not taken.isdisjoint(own := marks(stem, file)):
            copy += 1
            stem = f"{base}~{copy}"
        taken.update(own)
        return file._replace(stem=stem)

    return [replace(source, files=tuple(map(unique, source.files))) for source in sources]


def portable(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def fingerprint_of(*facts: Any) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
