"""Telling archives by their names, and saying what is wrong with one."""

from collections.abc import Iterator
from contextlib import contextmanager

from mendata_ray.errors import InputError
from mendata_ray.sets.formats import tar, zip
from mendata_ray.sets.formats.compression import TAR_SUFFIXES, TooLarge

_CONTAINERS = {".zip": "zip", ".parquet": "parquet"} | dict.fromkeys(TAR_SUFFIXES, "shards")
_SUFFIXES = tuple(_CONTAINERS)
# These hold samples only when given as a source. Among images, they are side files.
_ARRAYS = {".arrow": "arrow", ".npz": "arrays"}


def container_of(path: str) -> str | None:
    """By its name."""
    if not (name := path.lower()).endswith(_SUFFIXES):  # at once, since most files are images
        return None
    return next(kind for end, kind in _CONTAINERS.items() if name.endswith(end))


def source_kind(path: str) -> str | None:
    return container_of(path) or _ARRAYS.get(path[path.rfind(".") :].lower())


def without_suffix(path: str) -> str:
    ends = (end for end in (*_CONTAINERS, *_ARRAYS) if path.lower().endswith(end))
    return next((path[: -len(end)] for end in ends), path)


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
