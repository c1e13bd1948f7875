"""Copying the files that belong to no one sample: a README, other splits, and whole tables."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import groupby
from typing import IO, NamedTuple

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.manifest import Record
from mendata_ray.sets.formats import indexes, tar, zip
from mendata_ray.sets.formats.archives import whole
from mendata_ray.sets.formats.streams import CHUNK, Streams
from mendata_ray.sets.samples.pieces import FILES_PER_PIECE, SMALLEST_SPLIT
from mendata_ray.sets.samples.sources import BESIDE, File, Route, Source, Table
from mendata_ray.sets.writers import rerooting
from mendata_ray.sets.writers.base import Destination
from mendata_ray.sets.writers.parts import Parts
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import join

Chunks = Callable[[File], Iterator[bytes]]


class Carried(NamedTuple):
    source: Source  # that holds it, or that it is
    file: File
    route: Route
    table: Table | None = None  # then it waits for the samples' edits


def in_loads(carried: Sequence[Carried]) -> Iterator[list[Carried]]:
    """Each is worth a call. A compressed tar is not divided, since each load would inflate it."""
    load, size = list[Carried](), 0
    for one in carried:
        is_full = len(load) >= FILES_PER_PIECE or size >= 4 * SMALLEST_SPLIT
        if is_full and one.source.container != "packed":
            yield load
            load, size = [], 0
        load.append(one)
        size += one.file.size
    yield from filter(None, [load])


def carry(
    destination: Destination,
    load: Sequence[Carried],
    number: int,
    config: DataConfig,
    recount: indexes.Recount,
) -> list[Record]:
    records, parts = [], Parts(destination, f"carried-{number}")
    for _, group in groupby(load, lambda one: one.source.url):
        own = list(group)
        with _reading(own[0].source, destination.storage, config) as chunks:
            for is_member, run in groupby(own, lambda one: len(one.route) > 1 and not one.table):
                if is_member:
                    records += _into_archive(list(run), chunks, parts)
                else:
                    records += [_alone(one, chunks, parts, recount) for one in run]
    return records


def _alone(one: Carried, chunks: Chunks, parts: Parts, recount: indexes.Recount) -> Record:
    def fill(file: IO[bytes], _: object) -> int:
        checksum = hashlib.sha256()
        for data in chunks(one.file):
            checksum.update(data)
            file.write(data)
        # Its rows are edited by their numbers.
        if one.table and one.table.checksum not in ("", checksum.hexdigest()):
            raise InputError(
                f"{one.table.path} changed after it was read. "
                "Start again in an empty output folder once it is final."
            )
        return 0

    if one.table is not None:
        return parts.table(one.table._replace(route=one.route), fill)
    if one.source.container == "folder" and rerooting.may_be_data_yaml(one.file):
        new = rerooting.data_yaml(b"".join(chunks(one.file)), one.file, one.source)
        return parts.destination.put(one.route[0][0], new)
    if indexes.states_counts(one.file):
        return parts.destination.put(one.route[0][0], recount.applied(b"".join(chunks(one.file))))
    return parts.destination.stream(one.route[0][0], iter([one]), fill)[0]


def _into_archive(run: Sequence[Carried], chunks: Chunks, parts: Parts) -> list[Record]:
    def fill(file: IO[bytes], _: object) -> int:
        for one in run:
            file.write(tar.header(one.file.path, one.file.size))
            file.writelines(chunks(one.file))
            file.write(tar.padding(one.file.size))
        file.write(tar.END)
        return 0

    return parts.stream(run[0].route[:-1], iter(run), fill, lambda: len(run))


@contextmanager
def _reading(source: Source, storage: Storage, config: DataConfig) -> Iterator[Chunks]:
    def loose(file: File) -> Iterator[bytes]:
        url = source.url if source.container == BESIDE else join(source.url, file.path)
        with storage.open(url) as stored:
            yield from iter(partial(stored.read, CHUNK), b"")

    def packed(file: File) -> Iterator[bytes]:
        with streams.forward(source.url, file.at[0]) as archive:
            archive.seek(file.at[0])
            for start in range(0, file.size, CHUNK):
                yield archive.read(min(CHUNK, file.size - start))

    with whole(source.name), ExitStack() as stack:
        if source.container == "zip":
            zipped = stack.enter_context(storage.open_seekable(source.url))
            yield lambda file: iter([zip.read(zipped, file)])
        else:
            streams = stack.enter_context(closing(Streams(storage, config.max_inflation)))
            yield packed if source.container == "packed" else loose
