"""The values of `output.format`. Each stores a piece's samples, from any container."""

from collections.abc import Callable, Iterator

from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample
from mendata_ray.data.writers import folder, parquet, same, shards
from mendata_ray.data.writers.base import Destination
from mendata_ray.manifest import Record

FORMATS: dict[str, Callable[[Destination, Piece, Iterator[Sample]], list[Record]]] = {
    "shards": shards.write,
    "folder": folder.write,
    "parquet": parquet.write,
    "same": same.write,
}
