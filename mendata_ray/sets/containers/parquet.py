"""Parquet and Arrow files with an image in each row, as Hugging Face writes them."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pyarrow as pa

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample, extension_of, is_image_name
from mendata_ray.sets.containers.base import Container
from mendata_ray.sets.formats import parquet
from mendata_ray.sets.formats.archives import without_suffix
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, loadable
from mendata_ray.sets.samples.sources import Source, escapes, is_hidden
from mendata_ray.storage.urls import is_local


class Parquet(Container):
    """It is divided between row groups. A sample's offset is its row in the file."""

    def cuts(self, source: Source, target: int) -> list[int]:
        cuts, size = list[int](), 0
        if source.container == "arrow" and not is_local(source.url):
            return cuts  # each piece would have to fetch all that comes before it
        with self._opened(source) as file:
            for number, group in enumerate(file.groups):
                if size >= target:
                    cuts, size = [*cuts, number], 0
                size += group.size
        return cuts

    def samples(self, piece: Piece) -> Iterator[Sample]:
        source, layout = piece.source, piece.source.layout
        with self._opened(source) as file:
            for group, rows in _groups(file, piece):
                numbers = iter(rows)
                for batch in group.batches(None):
                    for at, cells in enumerate(parquet.rows_of(batch)):
                        row, number = {**source.partition, **cells}, next(numbers)
                        if layout.splits and str(row.get(layout.split_column)) not in layout.splits:
                            yield Sample("", record=batch.slice(at, 1), standing="held out")
                        else:
                            yield self._sample(source, number, row, batch.slice(at, 1))

    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        def within(start: int, stop: int) -> Sequence[int]:
            return offsets[bisect_left(offsets, start) : bisect_left(offsets, stop)]

        with self._opened(piece.source) as file:
            for group, rows in _groups(file, piece):
                start, column = rows.start, [piece.source.layout.image or ""]
                for batch in group.batches(column) if within(start, rows.stop) else ():
                    for row in within(start, start + len(batch)):
                        yield parquet.stored_file(batch[0][row - start].as_py())[0] or b""
                    start += len(batch)

    @contextmanager
    def _opened(self, source: Source) -> Iterator[parquet.Opened]:
        """The layout was taken from the first file of its folder, so each is checked against it."""
        layout, first = source.layout, parquet.schema_of(source.layout)
        with parquet.opened(source, self.storage, self.config) as file:
            own = file.schema
            names = [
                parquet.class_names(schema).get(layout.setting or "") for schema in (first, own)
            ]
            same_columns = sorted(own.names) == sorted(first.names)
            if (
                not same_columns
                or names[0] != names[1]
                or not parquet.holds_files(own.field(layout.image).type)
            ):
                raise InputError(
                    f"{source.name} has other columns or class names than the {source.kind} beside "
                    "it. Leave it out, or move it to a folder of its own."
                )
            yield file

    def _sample(
        self, source: Source, number: int, row: dict[str, Any], record: pa.RecordBatch
    ) -> Sample:
        data, path = parquet.stored_file(row.pop(source.layout.image or ""))
        stem, _, suffix = path.rpartition(".") if is_image_name(path) else (path, "", "")
        if (
            not stem
            or stem.endswith("/")
            or escapes(stem)
            or is_hidden(stem)
            or not stem.isprintable()
        ):
            stem = (
                f"{without_suffix(source.name.rpartition('/')[2].partition('#')[0])}-{number:07d}"
            )
        field = suffix.lower() or extension_of(data or b"") or "img"
        sample = Sample(loadable(stem.lstrip("/")), {field: data or b""}, field, number)
        sample.row, sample.record, sample.path = row, record, path
        try:
            if data is None:
                raise BadSample("its row holds no image" + (", only a path" if path else ""))
            self.check_size(field, len(data))
            sample.read_row(source.layout)
        except BadSample as problem:
            sample.problem = str(problem)
        return sample


def _groups(file: parquet.Opened, piece: Piece) -> Iterator[tuple[parquet.Group, range]]:
    """The piece's row groups, each with the numbers of its rows."""
    start = 0
    for number, group in enumerate(islice(file.groups, piece.stop)):
        if number >= piece.start:
            yield group, range(start, start + group.rows)
        start += group.rows
