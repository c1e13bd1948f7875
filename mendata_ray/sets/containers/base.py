"""What every way of storing samples offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from mendata_ray.config import DataConfig
from mendata_ray.images.decoding import BadSample
from mendata_ray.sets.formats.streams import Streams
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import Source
from mendata_ray.storage.doorway import Storage


class Container(ABC):
    def __init__(self, storage: Storage, config: DataConfig) -> None:
        self.storage, self.config = storage, config
        self.streams = Streams(storage, config.max_inflation)

    def cuts(self, source: Source, target: int) -> list[int]:
        """Offsets, about `target` bytes apart, at which one large file can be divided."""
        return []

    @abstractmethod
    def samples(self, piece: Piece) -> Iterator[Sample]:
        """Every sample, in order. One that cannot be used carries its `problem`."""

    @abstractmethod
    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        """The stored images at these offsets, which ascend."""

    def close(self) -> None:
        """Let go of any tar that was kept open for the next piece."""
        self.streams.close()

    def check_size(self, name: str, size: int) -> None:
        if size > self.config.max_member_mb * 2**20:
            limit = f"`data.max_member_mb` ({self.config.max_member_mb})"
            raise BadSample(f"its `{name}` has {size / 2**20:,.0f} MiB, more than {limit}")
