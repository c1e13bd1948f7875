"""Ways of storing samples. A new one is a `Container` in a file of its own, and a line here."""

from collections.abc import Iterator
from typing import Self

from mendata_ray.config import DataConfig
from mendata_ray.sets.annotations.origins import value_in
from mendata_ray.sets.containers.arrays import Arrays
from mendata_ray.sets.containers.base import Container
from mendata_ray.sets.containers.parquet import Parquet
from mendata_ray.sets.containers.shards import Shards
from mendata_ray.sets.containers.trees import Folder, Packed, Zip
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, as_key
from mendata_ray.storage.doorway import Storage

# By the name that a source gives as its `container`.
KINDS: dict[str, type[Container]] = {
    "shards": Shards,
    "folder": Folder,
    "zip": Zip,
    "packed": Packed,
    "parquet": Parquet,
    "arrow": Parquet,
    "arrays": Arrays,
}


class Containers:
    """One of each kind, on the same storage."""

    def __init__(self, storage: Storage, config: DataConfig) -> None:
        self._key = config.key
        self._by_name = {name: kind(storage, config) for name, kind in KINDS.items()}

    def __getitem__(self, name: str) -> Container:
        return self._by_name[name]

    def samples(self, piece: Piece) -> Iterator[Sample]:
        return (sample for sample in self.everything(piece) if sample.standing != "held out")

    def everything(self, piece: Piece) -> Iterator[Sample]:
        """With any rows of other splits that lie among the samples."""
        for sample in self[piece.source.container].samples(piece):
            is_keyed = self._key is None or piece.source.container == "shards"
            if not is_keyed and (id := value_in(sample, self._key or "")):
                sample.key, sample.path = as_key(id), sample.path or sample.key
            yield sample

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        for container in self._by_name.values():
            container.close()
