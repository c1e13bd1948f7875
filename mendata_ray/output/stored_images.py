"""Every image in some files, whatever their layout. Labels and splits are not interpreted."""

import io
import sys
from collections.abc import Iterator
from contextlib import closing
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.config import DataConfig
from mendata_ray.images.encoding import encode
from mendata_ray.sets.formats import npz, parquet, tar, zip
from mendata_ray.sets.formats.archives import container_of, source_kind
from mendata_ray.sets.formats.compression import Inflated, codec_of
from mendata_ray.sets.formats.streams import Streams
from mendata_ray.sets.samples.sources import Source
from mendata_ray.sets.writers import edits
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import is_local


class Found(NamedTuple):
    data: bytes  # of what may be an image
    offset: int | None = None  # at which a file on this machine holds those very bytes


def images_in(url: str, storage: Storage, config: DataConfig) -> Iterator[Found]:
    kind = source_kind(url)
    if url.endswith(edits.SUFFIX):
        rows = pq.ParquetFile(pa.BufferReader(storage.read(url))).read(["fields"]).to_pylist()
        yield from (Found(x["bytes"]) for row in rows for x in row["fields"] or () if x["bytes"])
    elif kind == "shards":
        with storage.open(url) as file:
            is_plain = is_local(url) and codec_of(file.read(tar.BLOCK)) is None
        with closing(Streams(storage, sys.maxsize)) as streams, streams.forward(url) as file:
            yield from _in_tar(file, is_plain)
    elif kind == "zip":
        with storage.open_seekable(url) as file:
            yield from (Found(zip.read(file, x)) for x in zip.members(file) if not x.problem)
    elif kind in ("parquet", "arrow"):
        yield from _in_columns(Source("untrusted", url, url, 0, "", (), kind), storage, config)
    elif kind == "arrays":
        yield from _in_arrays(url, storage, config)
    else:
        yield Found(storage.read(url), 0 if is_local(url) else None)


def _in_tar(file: IO[bytes], is_plain: bool) -> Iterator[Found]:
    for member in tar.members(file):
        file.seek(member.offset)
        data = file.read(member.size)
        if container_of(member.name) != "shards":
            yield Found(data, member.offset if is_plain else None)
        else:
            if codec := codec_of(data[: tar.BLOCK]):
                inflated = Inflated(io.BytesIO(data), codec, sys.maxsize)
                data = b"".join(iter(lambda: inflated.read(2**20), b""))  # noqa: B023
            yield from _in_tar(io.BytesIO(data), is_plain=False)


def _in_columns(source: Source, storage: Storage, config: DataConfig) -> Iterator[Found]:
    with parquet.opened(source, storage, config) as file:
        columns = [column.name for column in file.schema if parquet.holds_files(column.type)]
        for batch in (
            batch for group in file.groups if columns for batch in group.batches(columns)
        ):
            cells = (cell for column in batch.columns for cell in column.to_pylist())
            yield from (Found(data) for data, _ in map(parquet.stored_file, cells) if data)


def _in_arrays(url: str, storage: Storage, config: DataConfig) -> Iterator[Found]:
    with npz.opened(url, url, storage, config) as archive:
        names = [name for name, own in npz.shapes(archive).items() if len(own.shape) > 2]
        arrays = [npz.load(archive, name) for name in names]
    for row in (row for array in arrays for row in array):
        try:
            yield Found(encode(npz.as_image(row)))
        except ValueError:  # it is some other array
            continue
