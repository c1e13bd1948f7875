"""Parts of an output file that several pieces share, and how they are joined."""

import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.data.formats import tar
from mendata_ray.data.formats.compression import compressing
from mendata_ray.data.formats.parquet import batches
from mendata_ray.data.formats.streams import CHUNK
from mendata_ray.data.writers import parquet
from mendata_ray.data.writers.base import Destination
from mendata_ray.manifest import Record

T = TypeVar("T")
FOLDER = "state/parts"
# The path and kind of an output file, and then of any file inside it.
Route = tuple[tuple[str, str], ...]


class Part(Record):
    route: Route
    header: int  # bytes at its start that only the first part of a table keeps


@dataclass
class Parts:
    """Of one piece. Those of an archive are plain tars."""

    destination: Destination
    piece: int
    count: int = 0

    def stream(
        self, route: Route, samples: Iterator[T], fill: Callable[[IO[bytes], Iterator[T]], int]
    ) -> list[Record]:
        records = self.destination.stream(self._path(), samples, fill)
        return [Part(**record, route=route, header=0) for record in records]

    def table(self, route: Route, header: bytes, rows: bytes) -> Record:
        return Part(
            **self.destination.put(self._path(), header + rows), route=route, header=len(header)
        )

    def _path(self) -> str:
        self.count += 1
        return f"{FOLDER}/{self.piece}-{self.count}"


def by_file(parts: Iterable[Part], depth: int = 0) -> list[list[Part]]:
    files = defaultdict(list)
    for part in parts:
        files[part["route"][depth][0]].append(part)
    return list(files.values())


def join(destination: Destination, parts: Sequence[Part]) -> Record:
    def fill(file: IO[bytes], _: object) -> int:
        _Joiner(destination).fill(file, parts, 0)
        return sum(part.get("samples", 0) for part in parts)

    return destination.stream(parts[0]["route"][0][0], iter(parts), fill)[0]


@dataclass(frozen=True)
class _Joiner:
    destination: Destination

    def fill(self, file: IO[bytes], parts: Sequence[Part], depth: int) -> None:
        path, kind = parts[0]["route"][depth]
        if kind == "parquet":
            parquet.fill(file, self._rows(parts))
        elif kind == "table":
            for part, stored in zip(parts, self._opened(parts), strict=True):
                file.write(stored.read()[0 if part is parts[0] else part["header"] :])
        elif kind == "zip":
            with zipfile.ZipFile(file, "w") as archive:
                for name, size, stored in self._members(parts, depth):
                    archive.writestr(_zip_info(name), stored.read(size))
        else:
            with compressing(file, path) as plain:
                for name, size, stored in self._members(parts, depth):
                    plain.write(tar.header(name, size))
                    for start in range(0, size, CHUNK):
                        plain.write(stored.read(min(CHUNK, size - start)))
                    plain.write(tar.padding(size))
                plain.write(tar.END)

    def _opened(self, parts: Iterable[Part]) -> Iterator[IO[bytes]]:
        for part in parts:
            with self.destination.storage.open(f"{self.destination.output}/{part['path']}") as file:
                yield file

    def _rows(self, parts: Iterable[Part]) -> Iterator[pa.RecordBatch]:
        for file in map(pq.ParquetFile, self._opened(parts)):
            for group in range(file.num_row_groups):
                yield from batches(file, group)

    def _members(self, parts: Sequence[Part], depth: int) -> Iterator[tuple[str, int, IO[bytes]]]:
        """The name and size of each, and a file that stands at its start."""
        for file in self._opened(part for part in parts if len(part["route"]) == depth + 1):
            for member in tar.members(file):
                file.seek(member.offset)
                yield member.name, member.size, file
        for inner in by_file((part for part in parts if len(part["route"]) > depth + 1), depth + 1):
            with tempfile.TemporaryFile() as file:
                self.fill(file, inner, depth + 1)
                size = file.seek(0, 2)
                file.seek(0)
                yield inner[0]["route"][depth + 1][0], size, file


def _zip_info(name: str) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)  # with a fixed date, so that equal contents give equal archives
    info.external_attr = 0o100644 << 16
    return info
