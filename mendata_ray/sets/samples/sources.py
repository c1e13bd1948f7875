"""What a run reads: its sources, and how each is laid out."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

from mendata_ray.errors import InputError
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.compact import kept_like, repeated_hashes

Role = Literal["reference", "untrusted"]
Label = int | str | None
Tags = tuple[Label, ...]  # the labels of an image that may have several
Row = dict[str, Any]
# The path and kind of an output file, and then of any file inside it.
Route = tuple[tuple[str, str], ...]
CLASSES_FILE = "classes.txt"
BESIDE = "file"  # the container of a file that only came along with the sources
_LITTER = {"__MACOSX", ".DS_Store", "Thumbs.db", "desktop.ini", ".git", ".hg", ".svn", ".cache"}
_LITTER |= {".ipynb_checkpoints"}
_KINDS = {
    "shards": "shard",
    "packed": "packed folder",
    "parquet": "Parquet file",
    "arrow": "Arrow file",
    "arrays": "NumPy file",
}


class Entry(NamedTuple):
    """A row of a table that belongs to one sample."""

    table: int  # which of its source's tables
    number: int  # its place there
    row: Row


class File(NamedTuple):
    """A file in a folder or an archive."""

    path: str
    size: int
    at: tuple[int, ...] = ()  # where its archive keeps it
    problem: str | None = None
    # Of an image:
    stem: str = ""  # its path without the extension, made unique in the run
    label: Label = None
    tags: Tags = ()
    depth: int = 0  # how many of the folders in its path its class's folder stands in for
    sides: tuple["File", ...] = ()  # its captions, boxes, masks and the like
    entries: tuple[Entry, ...] = ()
    mark: str = ""  # such as `~2`, if another source has a file of the same path
    has_namesake: bool = False  # so it needs another name if it moves to another class
    # Of a side file:
    field: str = ""
    is_shared: bool = False  # it belongs to several images, and outlasts any of them


class LabelColumns(NamedTuple):
    """How a row gives its labels."""

    columns: tuple[str, ...]  # one; or one for each class, holding 1 or 0
    separator: str = ""  # between the labels in one cell
    are_several: bool = False
    names: Mapping[str, str] = {}  # what the values stand for, as COCO's categories say


class Table(NamedTuple):
    """Rows that each name an image: a CSV file or a list, or one array of a JSON file."""

    path: str
    sheet: str  # which of the file's arrays
    columns: tuple[str, ...]
    image: str  # the column that names the image
    dialect: Mapping[str, Any]  # how the file is read
    checksum: str = ""
    by_id: bool = False  # it names images by the ids that another table gives them
    labels: LabelColumns | None = None
    categories: Mapping[str, str] = {}  # names by id, from elsewhere in its file
    url: str = ""  # if it lies outside its source
    family: str = ""  # shared by tables that each list one class, between which rows move
    only_class: Label = None
    # Once placed:
    route: Route = ()  # to where it goes in the output
    origin: str = ""  # tells it from another source's table that goes there too

    @property
    def name(self) -> str:
        return f"{self.path}#{self.sheet}" if self.sheet else self.path


@dataclass(frozen=True)
class SourceLayout:
    labels: Literal["fields", "folders", "table", "boxes", "archive", "column", "none"] = "fields"
    origin: str = ""  # of the labels, in words
    setting: str | None = None  # the field or column of the label; by default the usual ones
    image: str | None = None  # likewise
    homes: Mapping[Label, str] = field(default_factory=dict)  # each class's folder or archive
    has_many_homes: bool = False  # a class has a folder in each split or batch
    common_folders: frozenset[str] = frozenset()  # that several classes have inside their own
    tables: tuple[Table, ...] = ()
    spellings: Mapping[Label, Any] = field(default_factory=dict)  # each class's cell in its table
    # Of Parquet, Arrow and NumPy files:
    schema: bytes = b""
    columns: LabelColumns | None = None
    partitions: Mapping[tuple[str, str], str] = field(default_factory=dict)  # folders by value
    split_column: str = "split"
    splits: tuple[str, ...] | None = None  # its values in the rows that are read
    keeps_schema: bool = False  # all sources have it, so Parquet output can have it too


@dataclass(frozen=True)
class Source:
    """One shard, archive or Parquet file, or one folder of images."""

    role: Role
    url: str
    name: str  # for messages and records: no credentials
    size: int
    fingerprint: str
    files: Sequence[File] = ()
    container: str = "shards"
    layout: SourceLayout = field(default_factory=SourceLayout)
    path: str = ""  # under the folder that all sources share; once placed, under the output
    inner: File | None = None  # if it is a tar inside the one at `url`
    label: Label = None  # of a whole archive
    partition: Mapping[str, Any] = field(default_factory=dict)  # from folders such as label=cat
    others: Sequence[File] = ()  # its files that are neither an image that is read nor its side
    in_code_page: bool = False  # a zip whose names are not UTF-8
    listed_files: int = 0  # as many as its listing had, to check the output against

    @property
    def kind(self) -> str:
        """In a user's words."""
        if self.inner is not None:
            return "tar in a tar"
        if self.layout.labels == "archive":
            return "class archive"
        return _KINDS.get(self.container, self.container)


@dataclass
class Inputs:
    sources: list[Source] = field(default_factory=list)
    beside: list[Source] = field(default_factory=list)  # files that came with them, each alone
    class_lists: dict[str, list[str]] = field(default_factory=dict)  # by where each was found
    indexes: dict[str, Any] = field(default_factory=dict)  # beside the shards, by path
    warnings: list[str] = field(default_factory=list)
    unread: dict[str, list[str]] = field(default_factory=dict)  # files, by where they lie
    unreadable: list[str] = field(default_factory=list)  # why tables that list images are
    no_labels: set[str] = field(default_factory=set)  # columns that hold suppliers or ids
    applied: set[str] = field(default_factory=set)  # settings that some source had a use for
    inapplicable: dict[str, str] = field(default_factory=dict)  # by setting: why one had none

    def pass_over(self, paths: Sequence[str], where: str) -> None:
        if paths:
            self.unread.setdefault(where, []).extend(paths)


def listed(names: Sequence[object], most: int = 5) -> str:
    return ", ".join(f"`{name}`" for name in names[:most]) + (", …" if len(names) > most else "")


def is_hidden(path: str) -> bool:
    """Dot files and litter. They are never samples."""
    return any(
        (part.startswith(".") and part != "..") or part in _LITTER for part in path.split("/")
    )


def is_litter(path: str) -> bool:
    """What macOS, Windows, version control and downloaders leave behind. It is never copied."""
    return any(part in _LITTER or part.startswith("._") for part in path.split("/"))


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

    def urls_of(source: Source) -> Iterator[str]:
        if files := source.files or ([source.inner] if source.inner else []):
            return (f"{source.url}/{file.path}" for file in files)
        is_array = source.container == "arrays"
        return iter([f"{source.url}/{source.layout.image}" if is_array else source.url])

    seen: dict[str, Role] = {}
    doubtful = repeated_hashes(url for source in sources for url in urls_of(source))
    for source in sources:
        inside = source.url.startswith(f"{output}/")
        if inside or f"{output}/".startswith(f"{source.url}/"):
            raise InputError(
                f"The output {redact(output)} and the input {source.name} lie one inside the "
                "other. Choose an output folder elsewhere."
            )
        for url in dict.fromkeys(url for url in urls_of(source) if hash(url) in doubtful):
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

    def base_of(file: File) -> str:
        return file.path.rpartition(".")[0]

    def unique(file: File) -> File:
        stem, copy = base_of(file), 1
        while not taken.isdisjoint(own := marks(stem, file)):
            copy += 1
            stem = f"{base_of(file)}~{copy}"
        taken.update(mark for mark in own if "~" in mark or hash(mark) in doubtful)
        return file._replace(stem=stem)

    doubtful = repeated_hashes(x for s in sources for f in s.files for x in marks(base_of(f), f))
    return [replace(s, files=kept_like(s.files, map(unique, s.files))) for s in sources]


def portable(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def printable(text: str) -> str:
    """File names need not be valid Unicode, but Parquet and terminals do."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def fingerprint_of(*facts: Any) -> str:
    return fingerprint_of_all([facts])


def fingerprint_of_all(facts: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for fact in facts:
        total.update(ascii(fact).encode())
    return total.hexdigest()[:16]


def route_to(source: Source, instead: str | None = None) -> Route:
    """To a placed source's archive, or to one that stands `instead` of it."""
    if source.inner is not None:
        return (source.path, "tar"), (instead or source.inner.path, "tar")
    kind = "zip in a code page" if source.in_code_page else "zip"
    return ((instead or source.path, kind if source.container == "zip" else "tar"),)


def with_mark(path: str, image: File, mark: str) -> str:
    """The path of an image or of one of its side files, once the image's name has this mark."""
    folder, slash, name = path.rpartition("/")
    stem = image.path.rpartition("/")[2].rpartition(".")[0]
    stem = stem if stem in name else name.partition(".")[0]
    return folder + slash + name.replace(stem, stem + mark, 1)
