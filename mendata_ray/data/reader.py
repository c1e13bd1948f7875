"""Pieces as samples. Only the image and the label are interpreted; other fields stay bytes."""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

from mendata_ray.config import DataConfig
from mendata_ray.data import tar
from mendata_ray.data.grouping import Fields, cut_points, group
from mendata_ray.data.images import BadSample, is_image_name, looks_like_image
from mendata_ray.data.labels import LABEL_FIELDS, Label, as_label, read_label
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sources import File, Source
from mendata_ray.data.storage import Storage, is_local
from mendata_ray.data.streams import Shards
from mendata_ray.errors import InputError

PARALLEL_FETCHES = 16  # loose files in an object store: latency, not bandwidth, is the cost


@dataclass(slots=True)
class Sample:
    key: str
    fields: dict[str, bytes] = field(default_factory=dict)
    image: str | None = None  # its field; None with no problem marks a stray file
    offset: int = 0  # of the image: a byte in the tar, or a position among the piece's files
    label: Label = None
    problem: str | None = None

    @property
    def data(self) -> bytes:
        return self.fields[self.image or ""]


def digest(data: bytes) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[:8])


def refuse(source: str, key: str, problem: str) -> InputError:
    return InputError(
        f"{source}: sample `{key}` cannot be used: {problem}. "
        "Repair it, or set `data.on_error=skip` to leave such samples out and list them."
    )


def changed_since_scan(piece: Piece) -> InputError:
    return InputError(
        f"{piece.name} changed after it was examined. "
        "Start again in an empty output folder once it is final."
    )


class Reader:
    def __init__(self, storage: Storage, config: DataConfig) -> None:
        self.storage, self.config, self.shards = storage, config, Shards(storage)

    def cuts(self, source: Source, target: int) -> list[int]:
        with self._whole(source.name), self.shards.forward(source.url) as file:
            return cut_points(self._members(file, source.name), target)

    def samples(self, piece: Piece) -> Iterator[Sample]:
        if piece.files:
            yield from self._loose(piece, range(len(piece.files)))
            return
        with self._whole(piece.name), self.shards.stretch(piece.url, piece.start) as file:
            for key, members in group(self._members(file, piece.name, piece.start, piece.stop)):
                sample = Sample(key)
                try:
                    self._fill(sample, file, members, piece)
                except BadSample as problem:
                    sample.problem = str(problem)
                yield sample

    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        """The stored images at these offsets, which ascend."""
        if piece.files:
            yield from (b"".join(sample.fields.values()) for sample in self._loose(piece, offsets))
            return
        with self._whole(piece.name), self.shards.forward(piece.url, offsets[0]) as file:
            for offset, size in zip(offsets, sizes, strict=True):
                file.seek(offset)
                yield file.read(size)

    def _members(
        self, file: IO[bytes], name: str, start: int = 0, stop: int | None = None
    ) -> Iterator[tar.Member]:
        """An oversized member stops the run at its header, before any of it is inflated."""
        for member in tar.members(file, start, stop):
            try:
                self._check_size(member.name, member.size)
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
            self._check_size(name, member.size)
            file.seek(member.offset)
            sample.fields[name] = file.read(member.size)
        sample.image = self._image_field(sample, piece)
        if sample.image is not None:
            sample.offset = members[sample.image].offset
            sample.label = read_label(sample.key, sample.fields, self.config.label)

    def _image_field(self, sample: Sample, piece: Piece) -> str | None:
        fields, wanted = sample.fields, self.config.image
        found = [name for name in fields if is_image_name(name)]
        found = found or [name for name, data in fields.items() if looks_like_image(data[:12])]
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

    def _check_size(self, name: str, size: int) -> None:
        if size > self.config.max_member_mb * 2**20:
            limit = f"`data.max_member_mb` ({self.config.max_member_mb})"
            raise BadSample(f"its `{name}` has {size / 2**20:,.0f} MiB, more than {limit}")

    def _loose(self, piece: Piece, positions: Sequence[int]) -> Iterator[Sample]:
        def load(position: int) -> Sample:
            return self._loose_sample(piece.url, piece.files[position], position)

        if is_local(piece.url):
            yield from map(load, positions)
            return
        with ThreadPoolExecutor(PARALLEL_FETCHES) as pool:
            for start in range(0, len(positions), 4 * PARALLEL_FETCHES):
                yield from pool.map(load, positions[start : start + 4 * PARALLEL_FETCHES])

    def _loose_sample(self, folder: str, file: File, position: int) -> Sample:
        parent, slash, base = file.stem.rpartition("/")
        extension = file.path.rpartition(".")[2].lower()
        # A dot would end the key.
        sample = Sample(parent + slash + base.replace(".", "%2E"), image=extension, offset=position)
        if self.config.label != "none":
            sample.label = as_label(parent.partition("/")[0])
        try:
            self._check_size(file.path, file.size)
            sample.fields[extension] = self.storage.read(f"{folder}/{file.path}")
        except BadSample as problem:
            sample.problem = str(problem)
        return sample
