"""Putting an output file together from its parts."""

import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.manifest import Record
from mendata_ray.sets.formats import tar
from mendata_ray.sets.formats.compression import compressing
from mendata_ray.sets.formats.parquet import groups_of
from mendata_ray.sets.formats.streams import CHUNK
from mendata_ray.sets.formats.zip import CodePageInfo
from mendata_ray.sets.writers import parquet, table_edits
from mendata_ray.sets.writers.base import Destination, lost
from mendata_ray.sets.writers.parts import Part, by_file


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
        if kind in ("parquet", "arrow"):
            _check(path, parquet.fill(file, self._rows(parts, kind), kind), parts)
        elif kind == "table":
            file.write(self._table(path, parts))
        elif kind.startswith("zip"):
            with zipfile.ZipFile(file, "w") as archive:
                for name, size, stored in self._members(parts, depth):
                    # With a fixed date, so that equal contents give equal archives.
                    info = (zipfile.ZipInfo if kind == "zip" else CodePageInfo)(name)
                    info.external_attr = 0o100644 << 16
                    archive.writestr(info, stored.read(size))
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

    def _rows(self, parts: Iterable[Part], kind: str) -> Iterator[pa.RecordBatch]:
        for file in self._opened(parts):
            if kind == "arrow":
                reader = pa.ipc.open_stream(file)
                yield pa.RecordBatch.from_pylist([], reader.schema)  # in case it has no rows
                yield from reader
            else:
                for group in groups_of(pq.ParquetFile(file)):
                    yield from group.batches(None)

    def _table(self, path: str, parts: Sequence[Part]) -> bytes:
        originals, edits = [], defaultdict(list)
        for part, file in zip(parts, self._opened(parts), strict=True):
            if "dialect" in part:
                originals.append((part, file.read()))
            elif part["bytes"]:
                edits[part["table"]].append(file.read())
        versions = [
            (table_edits.edited(raw, path, part["dialect"], edits[part["table"]]), part["dialect"])
            for part, raw in originals
        ]
        return table_edits.merged(path, versions)

    def _members(self, parts: Sequence[Part], depth: int) -> Iterator[tuple[str, int, IO[bytes]]]:
        """The name and size of each, and a file that stands at its start."""
        own, count = [part for part in parts if len(part["route"]) == depth + 1], 0
        for file in self._opened(own):
            for member in tar.members(file):
                file.seek(member.offset)
                count += 1
                yield member.name, member.size, file
        _check(parts[0]["route"][depth][0], count, own)
        for inner in by_file((part for part in parts if len(part["route"]) > depth + 1), depth + 1):
            with tempfile.TemporaryFile() as file:
                self.fill(file, inner, depth + 1)
                size = file.seek(0, 2)
                file.seek(0)
                yield inner[0]["route"][depth + 1][0], size, file


def _check(path: str, count: int, parts: Sequence[Part]) -> None:
    if count != (expected := sum(part["items"] for part in parts)):
        raise lost(f"{path} would hold {count:,} files or rows, not {expected:,}")
