"""The values of `output.format`. Each stores a piece's samples, from any container."""

from collections.abc import Callable, Iterator

from mendata_ray.manifest import Record
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.writers import edits, folder, parquet, same, shards
from mendata_ray.sets.writers.base import Destination

_OF_SAMPLES_ALONE: dict[str, Callable[[Destination, Piece, Iterator[Sample]], list[Record]]] = {
    "shards": shards.write,
    "folder": folder.write,
    "parquet": parquet.write,
}


def write(
    format: str, destination: Destination, piece: Piece, everything: Iterator[Sample]
) -> list[Record]:
    """`everything` has the samples that are left out too, since `same` removes their records."""
    if format == "same" and piece.source.path:
        return same.write(destination, piece, everything)
    if format == "edits":
        return edits.write(destination, piece, everything)
    kept = (sample for sample in everything if sample.standing == "kept")
    return _OF_SAMPLES_ALONE.get(format, shards.write)(destination, piece, kept)  # or from memory
