"""Images that are files of their own, in a folder, a zip or a tar, and were listed beforehand."""

import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from mendata_ray.images.decoding import BadSample, decode, is_image_name
from mendata_ray.images.flatness import is_flat
from mendata_ray.sets.annotations.boxes import boxes_in
from mendata_ray.sets.annotations.unexamined import is_named
from mendata_ray.sets.containers.base import Container
from mendata_ray.sets.formats import zip
from mendata_ray.sets.formats.archives import whole
from mendata_ray.sets.formats.streams import IN_MEMORY
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, loadable
from mendata_ray.sets.samples.sources import File, Source
from mendata_ray.storage.urls import is_local, join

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
        wanted = tuple(piece.files[at]._replace(sides=()) for at in offsets)
        with self.reading(replace(piece.source, files=wanted)) as read:
            yield from _mapped(
                lambda at: read(piece.files[at]), offsets, self.at_once(piece.source)
            )

    def _sample(self, read: Read, source: Source, position: int) -> Sample:
        image = source.files[position]
        field = image.path.rpartition(".")[2].lower()
        sample = Sample(loadable(image.stem), {}, field, position, image.label, image.tags)
        sample.entries = image.entries
        try:
            for name, file in [(field, image), *((s.field, s) for s in image.sides)]:
                if file.problem:
                    raise BadSample(file.problem if file is image else f"`{name}`: {file.problem}")
                self.check_size(file.path, file.size)
                sample.fields[name] = read(file)
            if source.layout.labels == "folders":
                self._check_masks(image, sample)
            elif source.layout.labels == "fields":
                sample.read_label(source.layout.setting)
            elif source.layout.labels == "boxes" and (boxes := boxes_in(sample.fields)):
                sample.tags = boxes[1]
        except BadSample as problem:
            sample.problem = str(problem)
        return sample

    def _check_masks(self, image: File, sample: Sample) -> None:
        """A loader of class folders trains on every image in them, whatever it is called."""
        home = "".join(f"{name}/" for name in image.path.split("/")[: image.depth])
        for side in (x for x in image.sides if x.path.startswith(home) and is_image_name(x.path)):
            if is_named(side.field, self.config.keep_fields + self.config.drop_fields):
                continue
            if not is_flat(decode(sample.fields[side.field], self.config.max_pixels)):
                raise BadSample(
                    f"`{side.path}` is named like its mask or map, but looks like a picture, and "
                    "a loader of class folders would train on it. `data.image=all` examines such "
                    f"files as samples, and `data.keep_fields={side.field}` keeps them unexamined"
                )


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
        """Its files are copied out in one pass, since side files may lie far from their images."""
        limit, starts = self.config.max_member_mb * 2**20, dict[tuple[int, ...], int]()
        files = (file for image in source.files for file in (image, *image.sides))
        wanted = sorted({(f.at, f.size) for f in files if not f.problem and f.size <= limit})

        def read(file: File) -> bytes:
            copy.seek(starts[file.at])
            return copy.read(file.size)

        with whole(source.name), tempfile.SpooledTemporaryFile(IN_MEMORY) as copy:
            for at, size in wanted:
                with self.streams.forward(source.url, at[0]) as archive:
                    archive.seek(at[0])
                    starts[at] = copy.tell()
                    copy.write(archive.read(size))
            yield read
