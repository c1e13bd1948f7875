"""The input's own layout. A file that several pieces share is written in parts."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from mendata_ray.manifest import Record
from mendata_ray.sets.annotations.renaming import with_paths
from mendata_ray.sets.formats import partitions
from mendata_ray.sets.formats.archives import without_suffix
from mendata_ray.sets.formats.compression import compressing
from mendata_ray.sets.formats.parquet import schema_of
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import File, Label, Route, Source, route_to, with_mark
from mendata_ray.sets.writers import folder, parquet, rerooting, shards
from mendata_ray.sets.writers.base import Destination
from mendata_ray.sets.writers.parts import Parts
from mendata_ray.sets.writers.shards import Members
from mendata_ray.sets.writers.table_edits import PieceEdits


def write(destination: Destination, piece: Piece, everything: Iterator[Sample]) -> list[Record]:
    parts, edits = Parts(destination, str(piece.index)), PieceEdits(destination, piece)
    kept = 0
    if piece.source.container == "arrays":
        for sample in everything:
            edits.note_row(sample)
            kept += sample.standing == "kept"
        records = [parts.edits(piece.source.layout.tables[0], b"", samples=kept)]
    elif piece.source.container in ("parquet", "arrow"):
        records = _rows(piece, everything, parts)
    else:
        records = _Files(piece, parts, edits).write(everything)
    return records + [parts.edits(table, data) for table, data in edits.stored()]


def _is_whole(piece: Piece) -> bool:
    return (piece.start, piece.stop) == (0, None)


def _rows(piece: Piece, everything: Iterator[Sample], parts: Parts) -> list[Record]:
    """A row whose label is in a folder's name, as in label=cat, moves to its new partition."""
    source, held_out, written = piece.source, 0, 0
    moved: dict[str, list[pa.RecordBatch]] = defaultdict(list)

    def staying() -> Iterator[pa.RecordBatch]:
        nonlocal held_out, written
        for sample in (sample for sample in everything if sample.standing != "left out"):
            is_kept, row = sample.standing == "kept", sample.row or {}
            record = parquet.own_row(sample, piece) if is_kept else sample.record
            new = {
                k: row[k]
                for k, old in source.partition.items()
                if sample.relabelled and str(row[k]) != str(old)
            }
            if new:
                moved[partitions.moved(source.path, new, source.layout.partitions)].append(record)
            else:
                held_out, written = held_out + (not is_kept), written + 1
                yield record

    def fill(file: IO[bytes], rows: Iterator[pa.RecordBatch]) -> int:
        return parquet.fill(file, rows, container=source.container) - held_out

    if _is_whole(piece) and not source.partition:
        records = parts.destination.stream(source.path, staying(), fill)
    else:
        records = parts.stream(((source.path, source.container),), staying(), fill, lambda: written)
    if source.container == "arrow" and not records and not piece.start:  # state.json lists it
        empty = iter([pa.RecordBatch.from_pylist([], schema_of(source.layout))])
        records = parts.stream(((source.path, "arrow"),), empty, fill, lambda: 0)
    for path, rows in moved.items():
        records += parts.stream(((path, "parquet"),), iter(rows), parquet.fill, rows.__len__)
    return records


class _Files:
    """A piece's files go back to their folder or archive, and their rows to their tables."""

    def __init__(self, piece: Piece, parts: Parts, edits: PieceEdits) -> None:
        self.piece, self.parts, self.edits = piece, parts, edits
        self.source, self.classes = piece.source, parts.destination.classes
        self.moved: dict[Route, list[Members]] = defaultdict(list)  # to another class's archive
        self.changed: list[Sample] = []  # of a shard that has a table beside it
        self.strays = 0

    def write(self, everything: Iterator[Sample]) -> list[Record]:
        source = self.source
        destination = self.parts.destination
        staying = self._staying(everything)

        def fill(file: IO[bytes], members: Iterator[Members]) -> int:
            with compressing(file, source.path) as tar:
                return shards.fill(tar, members) - self.strays

        if source.container == "folder":
            records = [r for files in staying for r in folder.put(destination, source.path, files)]
        elif source.kind == "shard" and _is_whole(self.piece):
            records = destination.stream(source.path, staying, fill)
        else:
            records = self.parts.archive(route_to(source), staying, lambda: self.strays)
        for elsewhere, members in self.moved.items():
            records += self.parts.archive(elsewhere, iter(members), lambda: 0)
        if self.changed:
            self.edits.note_by_key(self.changed)
        return records

    def _staying(self, everything: Iterator[Sample]) -> Iterator[Members]:
        for sample in everything:
            is_changed = sample.relabelled or sample.standing == "left out"
            if is_changed and self.source.layout.tables and not self.piece.files:
                self.changed.append(sample)
            members = self._of_image(sample) if self.piece.files else self._of_shard(sample)
            if sample.relabelled and members and self.source.layout.labels == "archive":
                self.moved[route_to(self.source, self._archive(sample.label))].append(members)
            elif members:
                self.strays += sample.standing == "stray"
                yield members

    def _of_shard(self, sample: Sample) -> Members:
        is_moved = sample.relabelled and self.source.layout.labels == "archive"
        key = f"{sample.key}~{self.piece.index}-{sample.position}" if is_moved else sample.key
        return [] if sample.standing == "left out" else shards.named(key, sample.fields)

    def _of_image(self, sample: Sample) -> Members:
        image = self.piece.files[sample.offset]
        if sample.standing != "kept":
            self.edits.note(image.entries, sample)
            return []
        paths = self._paths(image, sample)
        sample = with_paths(sample, paths, self.source.layout)
        if self.source.container == "folder":
            sample = rerooting.in_records(sample, self.source, self.parts.destination.output)
        self.edits.note(image.entries, sample)
        sides = [s for s in image.sides if not s.is_shared or paths[s.path] != s.path]
        return [
            (paths[image.path], sample.data),
            *((paths[s.path], sample.fields[s.field]) for s in sides if s.field in sample.fields),
        ]

    def _paths(self, image: File, sample: Sample) -> dict[str, str]:
        """Where the image and each of its side files go."""
        layout, mark = self.source.layout, image.mark
        stem, _, suffix = image.path.rpartition(".")
        is_converted = suffix.lower() != sample.image
        is_moved = sample.relabelled and layout.labels in ("folders", "archive")
        has_shared = any(side.is_shared for side in image.sides)
        if (image.has_namesake and (is_moved or is_converted)) or (
            has_shared and sample.relabelled
        ):
            mark = f"~{self.piece.index}-{sample.position}"
        paths = {file.path: with_mark(file.path, image, mark) for file in (image, *image.sides)}
        if is_converted:
            paths[image.path] = f"{stem}{mark}.{sample.image}"
        if sample.relabelled and layout.labels == "folders":
            return {old: self._in_new_class(new, image, sample.label) for old, new in paths.items()}
        return paths

    def _in_new_class(self, path: str, image: File, label: Label) -> str:
        """A side file moves too, if it lies with its image or in a folder named for the class."""
        layout, folders = self.source.layout, image.path.split("/")[:-1]
        old, inner = folders[: image.depth], folders[image.depth :]
        home = (_home(self.source, self.classes, label) or "").split("/")
        if layout.has_many_homes or home == [""]:  # it stays in its own split or batch
            home = [*old[:-1], home[-1] or self.classes.folder(label)]
        # The folder of one session, or of one subclass, has no place in another class.
        kept = inner if "/".join(inner) in layout.common_folders else []
        kept = home[-1:] if old and inner == old[-1:] else kept  # as in cat/cat
        *parts, name = path.split("/")
        if parts == folders:
            return "/".join([*home, *kept, name])
        if not old:
            return path
        named = re.compile(rf"^{re.escape(old[-1])}(?=[._ -][^\W\d])")  # as `cat GT` is
        parts = [p if p in folders else named.sub(lambda _: home[-1], p) for p in parts]
        if old[-1] not in parts:
            return "/".join([*parts, name])
        at = len(parts) - 1 - parts[::-1].index(old[-1])
        below = kept if parts[at + 1 :] == inner else parts[at + 1 :]
        return "/".join(
            [*(home if parts[: at + 1] == old else [*parts[:at], home[-1]]), *below, name]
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
