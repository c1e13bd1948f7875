"""WebDataset shards."""

from collections.abc import Iterable, Iterator
from typing import IO

from mendata_ray.manifest import Record
from mendata_ray.sets.formats import tar
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import Source
from mendata_ray.sets.writers.base import Destination, fields_with_rows, numbered

Members = list[tuple[str, bytes]]  # of one sample


def write(destination: Destination, piece: Piece, samples: Iterator[Sample]) -> list[Record]:
    members = (named(x.key, stored_fields(x, piece, destination.classes)) for x in samples)
    return destination.stream(numbered(piece, "tar"), members, fill)


def stored_fields(sample: Sample, piece: Piece, classes: Classes) -> dict[str, bytes]:
    fields = fields_with_rows(sample, piece)
    if sample.label is not None and is_given_numbers(piece.source):
        fields["cls"] = b"%d" % classes.number(sample.label)
    return fields


def is_given_numbers(source: Source) -> bool:
    """A shard's own labels stay as they are. Any other source's become a `.cls`."""
    return source.container != "shards" or source.layout.labels == "archive"


def named(key: str, fields: dict[str, bytes]) -> Members:
    return [(f"{key}.{field}" if field else key, data) for field, data in fields.items()]


def fill(file: IO[bytes], samples: Iterable[Members]) -> int:
    count = 0
    for members in samples:
        file.writelines(tar.entry(name, data) for name, data in members)
        count += 1
    file.write(tar.END)
    return count
