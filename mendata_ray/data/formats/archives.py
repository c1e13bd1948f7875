"""Telling archives by their names, and saying what is wrong with one."""

from collections.abc import Iterator
from contextlib import contextmanager

from mendata_ray.data.formats import tar, zip
from mendata_ray.data.formats.compression import TAR_SUFFIXES, TooLarge
from mendata_ray.errors import InputError

_CONTAINERS = {".zip": "zip", ".parquet": "parquet"} | dict.fromkeys(TAR_SUFFIXES, "shards")


def container_of(path: str) -> str | None:
    """By its name."""
    return next((kind for end, kind in _CONTAINERS.items() if path.lower().endswith(end)), None)


def without_suffix(path: str) -> str:
    return next((path[: -len(end)] for end in _CONTAINERS if path.lower().endswith(end)), path)


@contextmanager
def whole(name: str) -> Iterator[None]:
    try:
        yield
    except (tar.DamagedTar, zip.DamagedZip) as damage:
        kind = "shard" if isinstance(damage, tar.DamagedTar) else "zip"
        raise InputError(
            f"{name} is damaged or is not a {kind}: {damage}. "
            "Fetch or pack it again, or leave it out of the sources."
        ) from None
    except TooLarge as excess:
        raise InputError(f"{name} is refused: {excess}. If you trust it, raise that.") from None


def too_deep(name: str, member: str) -> InputError:
    return InputError(
        f"{name} holds the archive `{member}`. Only a tar of tars is read, and nothing nested "
        "more deeply: unpack the outer one."
    )
