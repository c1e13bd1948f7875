"""The input's own layout. A file that several pieces share is written in parts."""

import posixpath
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Any

from mendata_ray.data.formats import label_tables
from mendata_ray.data.formats.archives import without_suffix
from mendata_ray.data.formats.compression import compressing
from mendata_ray.data.images import is_image_name
from mendata_ray.data.labels import Classes
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, table_of
from mendata_ray.data.sources import File, Label, LabelTable, Source
from mendata_ray.data.writers import folder, parquet, shards
from mendata_ray.data.writers.base import Destination
from mendata_ray.data.writers.parts import Parts, Route
from mendata_ray.data.writers.shards import Members
from mendata_ray.manifest import Record


def write(destination: Destination, piece: Piece, samples: Iterator[Sample]) -> list[Record]:
    source, parts = piece.source, Parts(destination, piece.index)
    is_whole = (piece.start, piece.stop) == (0, None)
    if not source.path:  # it came from memory
        return shards.write(destination, piece, samples)
    if source.container == "parquet":
        rows = (parquet.own_row(sample, piece) for sample in samples)
        if is_whole:
            return destination.stream(source.path, rows, parquet.fill)
        return parts.stream(((source.path, "parquet"),), rows, parquet.fill)
    if source.kind == "shard" and is_whole:

        def fill(file: IO[bytes], members: Iterator[Members]) -> int:
            with compressing(file, source.path) as tar:
                return shards.fill(tar, members)

        return destination.stream(
            source.path, (shards.named(s.key, s.fields) for s in samples), fill
        )
    return _Files(destination, piece, parts).write(samples)


class _Files:
    """A piece's files go back to their folder or archive, and their rows to their tables."""

    def __init__(self, destination: Destination, piece: Piece, parts: Parts) -> None:
        self.destination, self.piece, self.parts = destination, piece, parts
        self.source, self.classes = piece.source, destination.classes
        self.moved: dict[Route, list[Members]] = defaultdict(list)  # to another class's archive
        self.rows: dict[LabelTable, list[dict[str, Any]]] = defaultdict(list)

    def write(self, samples: Iterator[Sample]) -> list[Record]:
        source, staying = self.source, self._staying(samples)
        if source.container == "folder":
            route: Route = ()
            records = [
                r for files in staying for r in folder.put(self.destination, source.path, files)
            ]
        else:
            route = _route(source)
            records = self.parts.stream(route, staying, shards.fill)
        for elsewhere, members in self.moved.items():
            records += self.parts.stream(elsewhere, iter(members), shards.fill)
        for table, rows in self.rows.items():
            path = table.path if route else f"{source.path}/{table.path}"
            records.append(
                self.parts.table((*route, (path, "table")), *label_tables.render(table, rows))
            )
        return records

    def _staying(self, samples: Iterator[Sample]) -> Iterator[Members]:
        for sample in samples:
            members = self._members(sample)
            if sample.relabelled and self.source.layout.labels == "archive":
                self.moved[_route(self.source, self._archive(sample.label))].append(members)
                continue
            if (table := table_of(sample, self.piece)) and sample.row:
                old = self.piece.files[sample.offset].path
                cell = _cell(sample.row[table.image], old, members[0][0], table)
                self.rows[table].append(sample.row | {table.image: cell})
            yield members

    def _members(self, sample: Sample) -> Members:
        piece, labels = self.piece, self.source.layout.labels
        mark = f"~{piece.index}-{sample.position}" * (sample.relabelled and labels == "archive")
        if not piece.files:
            return shards.named(sample.key + mark, sample.fields)
        file = piece.files[sample.offset]
        stem = file.stem + mark
        if sample.relabelled and labels == "folders":
            stem = f"{self._folder(file, sample.label)}/{folder.within_class(file, sample, piece)}"
        return folder.as_files(stem, file, sample, sample.fields)

    def _folder(self, file: File, label: Label) -> str:
        above = file.path.split("/")[: max(file.depth - 1, 0)]
        return _home(self.source, self.classes, label) or "/".join(
            [*above, self.classes.folder(label)]
        )

    def _archive(self, label: Label) -> str:
        """Of this class, beside the source's own."""
        own = self.source.inner.path if self.source.inner else self.source.path
        suffix = own[len(without_suffix(own)) :]
        home = _home(self.source, self.classes, label) or self.classes.folder(label) + suffix
        return posixpath.join(posixpath.dirname(own), posixpath.basename(home))


def _home(source: Source, classes: Classes, label: Label) -> str | None:
    homes = source.layout.homes.items()
    return next((home for own, home in homes if classes.name(own) == classes.name(label)), None)


def _route(source: Source, instead: str | None = None) -> Route:
    """To the source's archive, or to one that stands `instead` of it."""
    if source.inner is not None:
        return (source.path, "tar"), (instead or source.inner.path, "tar")
    return ((instead or source.path, "zip" if source.container == "zip" else "tar"),)


def _cell(cell: Any, old: str, new: str, table: LabelTable) -> Any:
    """How a table names an image whose path may have changed: as briefly as it did before."""
    if not is_image_name(str(cell).strip()):
        old, new = old.rpartition(".")[0], new.rpartition(".")[0]
    if old == new:
        return cell
    if "/" not in str(cell).replace("\\", "/"):
        return posixpath.basename(new)
    return posixpath.relpath(f"/{new}", f"/{posixpath.dirname(table.path)}")
