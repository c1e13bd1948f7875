"""Looking into tars and zips before the work starts."""

import weakref
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice

from mendata_ray.config import DataConfig
from mendata_ray.images.decoding import is_image_name
from mendata_ray.sets.formats import tar, zip
from mendata_ray.sets.formats.archives import container_of, whole
from mendata_ray.sets.formats.compression import TooLarge, check_inflation
from mendata_ray.sets.formats.streams import Streams
from mendata_ray.sets.inputs.listing import Tree
from mendata_ray.sets.samples.sample import refuse
from mendata_ray.sets.samples.sources import File, Source, escapes, is_hidden, is_litter
from mendata_ray.storage.doorway import Storage

GLIMPSE = 32  # members that tell how a tar is laid out


def _tidy(file: File) -> File:
    path = "/".join(part for part in file.path.split("/") if part not in ("", "."))
    problem = "its name leads out of the archive" if escapes(path) or "\0" in path else file.problem
    return file._replace(path=path, problem=problem)


def _tar_files(source: Source, streams: Streams) -> Iterator[File]:
    with streams.forward(source.url, inner=source.inner) as file:
        for member in tar.members(file):
            problem = f"it is {tar.LINK}" if member.is_link else None
            yield _tidy(File(member.name, member.size, (member.offset,), problem))


def glimpse(source: Source, storage: Storage, config: DataConfig) -> list[str]:
    """A tar's first few names. Damage is left for the scan to report."""

    def attempt() -> list[str]:
        names = []
        with (
            closing(Streams(storage, config.max_inflation)) as streams,
            suppress(tar.DamagedTar, TooLarge),
        ):
            files = (file for file in _tar_files(source, streams) if not is_hidden(file.path))
            for file in islice(files, GLIMPSE):
                names.append(file.path)
                if container_of(file.path) or file.size > config.max_member_mb * 2**20:
                    break  # to get past it could take long
        return names

    return storage.retrying(source.name, attempt)


def list_tar(source: Source, storage: Storage, config: DataConfig) -> Tree:
    def files() -> list[File]:
        with whole(source.name), closing(Streams(storage, config.max_inflation)) as streams:
            return [
                checked(file) for file in _tar_files(source, streams) if not is_litter(file.path)
            ]

    def checked(file: File) -> File:
        too_large = file.size > config.max_member_mb * 2**20 and is_image_name(file.path)
        if too_large and config.on_error == "stop":  # before any of it is inflated
            raise refuse(
                source.name,
                file.path,
                f"it is larger than `data.max_member_mb` ({config.max_member_mb})",
            )
        return file

    # It stays open, so that files which are read in order cost one pass over a compressed tar.
    streams = Streams(storage, config.max_inflation)

    def read(member: File) -> bytes:
        with whole(source.name), streams.forward(source.url, member.at[0]) as file:
            file.seek(member.at[0])
            return file.read(member.size)

    weakref.finalize(read, streams.close)
    return Tree(
        source.name,
        storage.retrying(source.name, files),
        lambda member: storage.retrying(source.name, lambda: read(member)),
    )


def name_in_code_page(source: Source, storage: Storage) -> str | None:
    def attempt() -> str | None:
        with storage.open_seekable(source.url) as file:
            return zip.name_in_code_page(file)

    return storage.retrying(source.name, attempt)


def list_zip(source: Source, storage: Storage, config: DataConfig) -> Tree:
    def members() -> list[File]:
        with whole(source.name), storage.open_seekable(source.url) as file:
            found = zip.members(file, source.in_code_page)
            check_inflation(sum(member.size for member in found), source.size, config.max_inflation)
            return [member for member in found if not is_litter(_tidy(member).path)]

    def read(member: File) -> bytes:
        with whole(source.name), storage.open_seekable(source.url) as file:
            return zip.read(file, member)

    found = storage.retrying(source.name, members)
    return Tree(
        source.name,
        [_tidy(member) for member in found if not member.path.endswith("/")],
        lambda member: storage.retrying(source.name, lambda: read(member)),
        [f.path for f in (_tidy(m) for m in found if m.path.endswith("/")) if not f.problem],
    )
