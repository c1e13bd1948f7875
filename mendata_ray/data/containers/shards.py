"""WebDataset shards: tars in which the files of one sample have the same key."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from mendata_ray.config import DataConfig
from mendata_ray.data import tar
from mendata_ray.data.containers.base import Container
from mendata_ray.data.grouping import Fields, cut_points, group
from mendata_ray.data.images import BadSample, extension_of, is_image_name
from mendata_ray.data.labels import LABEL_FIELDS, Classes, read_label
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, refuse
from mendata_ray.data.sources import Source
from mendata_ray.data.storage import Storage
from mendata_ray.data.streams import Streams
from mendata_ray.errors import InputError
from mendata_ray.manifest import Record


class Shards(Container):
    def __init__(self, storage: Storage, config: DataConfig) -> None:
        super().__init__(storage, config)
        self.streams = Streams(storage)

    def close(self) -> None:
        self.streams.close()

    def cuts(self, source: Source, target: int) -> list[int]:
        with self._whole(source.name), self.streams.forward(source.url) as file:
            return cut_points(self._members(file, source.name), target)

    def samples(self, piece: Piece) -> Iterator[Sample]:
        with self._whole(piece.name), self.streams.stretch(piece.url, piece.start) as file:
            for key, members in group(self._members(file, piece.name, piece.start, piece.stop)):
                sample = Sample(key)
                try:
                    self._fill(sample, file, members, piece)
                except BadSample as problem:
                    sample.problem = str(problem)
                yield sample

    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        with self._whole(piece.name), self.streams.forward(piece.url, offsets[0]) as file:
            for offset, size in zip(offsets, sizes, strict=True):
                file.seek(offset)
                yield file.read(size)

    def _members(
        self, file: IO[bytes], name: str, start: int = 0, stop: int | None = None
    ) -> Iterator[tar.Member]:
        """An oversized member stops the run at its header, before any of it is inflated."""
        for member in tar.members(file, start, stop):
            try:
                self.check_size(member.name, member.size)
            except BadSample as problem:
                if self.config.on_error == "stop":
                    raise refuse(name, member.name, str(problem)) from None
            yield member

    @staticmethod
    @contextmanager
    def _whole(name: str) -> Iterator[None]:
        try:
            yield
        except tar.DamagedTar as damage:
            raise InputError(
                f"{name} is damaged or is not a shard: {damage}. "
                "Fetch or pack it again, or leave it out of the sources."
            ) from None

    def _fill(self, sample: Sample, file: IO[bytes], members: Fields, piece: Piece) -> None:
        if ".." in sample.key.replace("\\", "/").split("/"):
            raise BadSample("its name leads out of the shard")
        for name, member in members.items():
            if member.is_link:
                cure = "pack with `tar --dereference --hard-dereference`"
                raise BadSample(f"its `{name}` is a link or a sparse file; {cure}")
            self.check_size(name, member.size)
            file.seek(member.offset)
            sample.fields[name] = file.read(member.size)
        sample.image = self._image_field(sample, piece)
        if sample.image is not None:
            sample.offset = members[sample.image].offset
            sample.label = read_label(sample.key, sample.fields, self.config.label)

    def _image_field(self, sample: Sample, piece: Piece) -> str | None:
        fields, wanted = sample.fields, self.config.image
        found = [name for name in fields if is_image_name(name)]
        found = found or [name for name, data in fields.items() if extension_of(data)]
        if wanted is not None:
            exact = [name for name in fields if name.lower() == wanted.lower()]
            named = exact or [name for name in found if name.rpartition(".")[0] == wanted]
            if found and not named:
                raise BadSample(f"it has no `{wanted}`, which `data.image` names")
            found = named
        if len(found) > 1:
            raise InputError(
                f"{piece.name}: sample `{sample.key}` has several images ({', '.join(found)}). "
                f"Say which to purify, as in `data.image={found[0]}`; the others are copied."
            )
        if not found and any(name.lower() in LABEL_FIELDS for name in fields):
            raise BadSample("it has a label and no image; `data.image` can name the image's field")
        return found[0] if found else None

    def write(
        self, output: str, piece: Piece, samples: Iterable[Sample], classes: Classes
    ) -> list[Record]:
        numbers = {name: number for number, name in enumerate(classes.numbering())}
        numbered = all(map(str.isdigit, numbers))  # else a folder called 7 is a name like any other
        path, checksum, count = _path(piece), hashlib.sha256(), 0
        with self.storage.publish(f"{output}/{path}") as file:
            for sample in samples:
                fields = sample.fields
                if piece.files and sample.label is not None:
                    own = isinstance(sample.label, int) and (
                        numbered or sample.label < len(classes.listed)
                    )
                    number = sample.label if own else numbers[classes.name(sample.label)]
                    fields = fields | {"cls": str(number).encode()}
                for field, data in fields.items():
                    entry = tar.entry(f"{sample.key}.{field}" if field else sample.key, data)
                    checksum.update(entry)
                    file.write(entry)
                count += 1
            checksum.update(tar.END)
            file.write(tar.END)
            size = file.tell()
        if not count:  # an empty shard makes loaders complain
            self.storage.remove(f"{output}/{path}")
            return []
        return [{"path": path, "bytes": size, "sha256": checksum.hexdigest(), "samples": count}]


def _path(piece: Piece) -> str:
    """Numbered across the run, since input shards in different folders may have one name."""
    return f"data/{piece.index:06d}-{piece.role}.tar"
