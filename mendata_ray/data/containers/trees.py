"""Images that are files of their own, in a folder, a zip or a tar, and were listed beforehand."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TypeVar

from mendata_ray.data.containers.base import Container
from mendata_ray.data.formats import zip
from mendata_ray.data.formats.archives import whole
from mendata_ray.data.images import BadSample
from mendata_ray.data.labels import read_label
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, loadable
from mendata_ray.data.sources import File, Source, side_field
from mendata_ray.data.urls import is_local, join

PARALLEL_FETCHES = 16  # in an object store the cost of a small file is latency, not bandwidth
T = TypeVar("T")
Read = Callable[[File], bytes]


class Listed(Container):
    """A sample's offset is its position among the piece's files."""

    @abstractmethod
    def reading(self, source: Source) -> AbstractContextManager[Read]:
        """A function that reads any of the source's files."""

    def at_once(self, source: Source) -> int:
        return 1

    def samples(self, piece: Piece) -> Iterator[Sample]:
        with self.reading(piece.source) as read:
            load = partial(self._sample, read, piece.source)
            yield from _mapped(load, range(len(piece.files)), self.at_once(piece.source))

    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        with self.reading(piece.source) as read:
            yield from _mapped(
                lambda at: read(piece.files[at]), offsets, self.at_once(piece.source)
            )

    def _sample(self, read: Read, source: Source, position: int) -> Sample:
        image = source.files[position]
        field = image.path.rpartition(".")[2].lower()
        sample = Sample(loadable(image.stem), {}, field, position, image.label, row=image.row)
        try:
            for name, file in [(field, image), *((side_field(image, s), s) for s in image.sides)]:
                if file.problem:
                    raise BadSample(file.problem if file is image else f"`{name}`: {file.problem}")
                self.check_size(file.path, file.size)
                sample.fields[name] = read(file)
            if source.layout.labels == "fields":
                sample.label = read_label(sample.key, sample.fields, source.layout.setting)
        except BadSample as problem:
            sample.problem = str(problem)
        return sample


def _mapped(load: Callable[[int], T], positions: Sequence[int], threads: int) -> Iterator[T]:
    if threads == 1:
        yield from map(load, positions)
        return
    with ThreadPoolExecutor(threads) as pool:
        for start in range(0, len(positions), 4 * threads):
            yield from pool.map(load, positions[start : start + 4 * threads])


class Folder(Listed):
    @contextmanager
    def reading(self, source: Source) -> Iterator[Read]:
        yield lambda file: self.storage.read(join(source.url, file.path))

    def at_once(self, source: Source) -> int:
        return 1 if is_local(source.url) else PARALLEL_FETCHES


class Zip(Listed):
    @contextmanager
    def reading(self, source: Source) -> Iterator[Read]:
        with whole(source.name), self.storage.open_seekable(source.url) as archive:
            yield partial(zip.read, archive)


class Packed(Listed):
    """A folder that was packed into a tar."""

    @contextmanager
    def reading(self, source: Source) -> Iterator[Read]:
        start = min(file.at[0] for image in source.files for file in (image, *image.sides))

        def read(file: File) -> bytes:
            archive.seek(file.at[0])
            return archive.read(file.size)

        with whole(source.name), self.streams.stretch(source.url, start) as archive:
            yield read
