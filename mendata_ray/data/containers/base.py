"""What every way of storing samples offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

from mendata_ray.config import DataConfig
from mendata_ray.data.images import BadSample
from mendata_ray.data.labels import Classes
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample
from mendata_ray.data.sources import Source
from mendata_ray.data.storage import Storage
from mendata_ray.manifest import Record


class Container(ABC):
    def __init__(self, storage: Storage, config: DataConfig) -> None:
        self.storage, self.config = storage, config

    def cuts(self, source: Source, target: int) -> list[int]:
        """Offsets, about `target` bytes apart, at which one large file can be divided."""
        return []

    @abstractmethod
    def samples(self, piece: Piece) -> Iterator[Sample]:
        """Every sample, in order. One that cannot be used carries its `problem`."""

    @abstractmethod
    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        """The stored images at these offsets, which ascend."""

    @abstractmethod
    def write(
        self, output: str, piece: Piece, samples: Iterable[Sample], classes: Classes
    ) -> list[Record]:
        """Store a piece's samples under `output`, whichever container they came from."""

    def close(self) -> None:  # noqa: B027
        """Let go of any file that was kept open for the next piece."""

    def check_size(self, name: str, size: int) -> None:
        if size > self.config.max_member_mb * 2**20:
            limit = f"`data.max_member_mb` ({self.config.max_member_mb})"
            raise BadSample(f"its `{name}` has {size / 2**20:,.0f} MiB, more than {limit}")
