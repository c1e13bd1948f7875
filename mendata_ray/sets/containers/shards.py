"""WebDataset shards: tars in which the files of one sample have the same key."""

from collections.abc import Iterator, Sequence
from typing import IO

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample, extension_of, is_image_name
from mendata_ray.sets.containers.base import Container
from mendata_ray.sets.formats import tar
from mendata_ray.sets.formats.archives import container_of, too_deep, whole
from mendata_ray.sets.formats.grouping import Fields, cut_points, group
from mendata_ray.sets.samples.labels import LABEL_FIELDS
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, refuse
from mendata_ray.sets.samples.sources import Source, escapes


class Shards(Container):
    def cuts(self, source: Source, target: int) -> list[int]:
        with whole(source.name), self.streams.forward(source.url) as file:
            return cut_points(self._members(file, source), target)

    def samples(self, piece: Piece) -> Iterator[Sample]:
        source = piece.source
        with whole(piece.name), self.streams.stretch(source.url, piece.start, source.inner) as file:
            for key, members in group(self._members(file, source, piece.start, piece.stop)):
                sample = Sample(key)
                try:
                    self._fill(sample, file, members, source)
                except BadSample as problem:
                    sample.problem = str(problem)
                yield sample

    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        source = piece.source
        with whole(piece.name), self.streams.forward(source.url, offsets[0], source.inner) as file:
            for offset, size in zip(offsets, sizes, strict=True):
                file.seek(offset)
                yield file.read(size)

    def _members(
        self, file: IO[bytes], source: Source, start: int = 0, stop: int | None = None
    ) -> Iterator[tar.Member]:
        """An oversized member stops the run at its header, before any of it is inflated."""
        for member in tar.members(file, start, stop):
            if source.inner is not None and container_of(member.name) == "shards":
                raise too_deep(source.name, member.name)
            try:
                self.check_size(member.name, member.size)
            except BadSample as problem:
                if self.config.on_error == "stop":
                    raise refuse(source.name, member.name, str(problem)) from None
            yield member

    def _fill(self, sample: Sample, file: IO[bytes], members: Fields, source: Source) -> None:
        if any(escapes(f"{sample.key}.{name}") for name in members):
            raise BadSample("its name leads out of the shard")
        for name, member in members.items():
            if member.is_link:
                raise BadSample(f"its `{name}` is {tar.LINK}")
            self.check_size(name, member.size)
            file.seek(member.offset)
            sample.fields[name] = file.read(member.size)
        sample.image = _image_field(sample, source)
        if sample.image is not None:
            sample.offset = members[sample.image].offset
            _read_label(sample, source)


def _image_field(sample: Sample, source: Source) -> str | None:
    fields, setting = sample.fields, source.layout.image
    found = [name for name in fields if is_image_name(name)]
    found = found or [name for name, data in fields.items() if extension_of(data)]
    if setting is not None:
        named = next(filter(None, (_named(one, fields, found) for one in setting.split(";"))), [])
        # A reference often comes from elsewhere, and has other fields.
        if named or (source.role == "reference" and len(found) == 1):
            found = named or found
        elif found:
            raise BadSample(f"it has no `{setting}`, which `data.image` names")
    if len(found) > 1:
        raise InputError(
            f"{source.name}: sample `{sample.key}` has several images ({', '.join(found)}). "
            f"Say which to purify, as in `data.image={found[0]}`; the others are copied."
        )
    if not found and any(name.lower() in LABEL_FIELDS for name in fields):
        raise BadSample("it has a label and no image; `data.image` can name the image's field")
    return found[0] if found else None


def _named(wanted: str, fields: dict[str, bytes], images: list[str]) -> list[str]:
    exact = [name for name in fields if name.lower() == wanted.lower()]
    return exact or [name for name in images if name.rpartition(".")[0] == wanted]


def _read_label(sample: Sample, source: Source) -> None:
    if source.layout.labels == "archive":
        sample.label = source.label
        return
    try:
        sample.read_label(source.layout.setting)
    except BadSample:
        if source.role == "reference":
            sample.read_label(None)
        if sample.label is None:
            raise
