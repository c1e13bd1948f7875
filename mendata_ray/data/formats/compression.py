"""The compressions that a tar may have."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from mendata_ray.data.formats.tar import DamagedTar

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FREE = 2**25  # bytes that any archive may inflate to


class Codec(NamedTuple):
    magic: bytes
    suffixes: tuple[str, ...]
    open: Callable[[IO[bytes], Any], Any]  # on a file, in a mode


CODECS = {
    "gzip": Codec(
        b"\x1f\x8b", (".tar.gz", ".tgz"), lambda f, mode: gzip.GzipFile("", mode, 6, f, 0)
    ),
    "xz": Codec(b"\xfd7zXZ\0", (".tar.xz", ".txz"), lzma.LZMAFile),
    "bzip2": Codec(b"BZh", (".tar.bz2", ".tbz2", ".tbz"), bz2.BZ2File),
    "zstd": Codec(b"\x28\xb5\x2f\xfd", (".tar.zst", ".tar.zstd", ".tzst"), zstd.ZstdFile),
}
TAR_SUFFIXES = (".tar", *(suffix for codec in CODECS.values() for suffix in codec.suffixes))


class TooLarge(Exception):
    """An archive inflates to more than `data.max_inflation` allows."""


def check_inflation(inflated: int, stored: int, limit: int) -> None:
    if inflated > max(FREE, limit * stored):
        raise TooLarge(f"it inflates to more than `data.max_inflation` ({limit}) times its size")


def codec_of(head: bytes) -> str | None:
    if head[257:262] == b"ustar":  # a plain tar begins with a name, which may be anything
        return None
    return next((name for name, codec in CODECS.items() if head.startswith(codec.magic)), None)


class Inflated:
    def __init__(self, file: IO[bytes], codec: str, limit: int) -> None:
        self.file, self.codec, self.limit, self.size = file, codec, limit, 0
        self.stream = CODECS[codec].open(file, "rb")

    def read(self, size: int) -> bytes:
        try:
            data = self.stream.read(size)
        except (EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, OSError) as error:
            corrupt = isinstance(error, gzip.BadGzipFile) or str(error) == "Invalid data stream"
            if isinstance(error, OSError) and not corrupt:  # the store failed
                raise
            raise DamagedTar(f"its {self.codec} stream is cut short or corrupt ({error})") from None
        self.size += len(data)
        check_inflation(self.size, self.file.tell(), self.limit)
        return data

    def close(self) -> None:
        self.stream.close()


@contextmanager
def compressing(file: IO[bytes], name: str) -> Iterator[IO[bytes]]:
    """Writes to `file` as the suffix of `name` says."""
    codec = next((c for c in CODECS.values() if name.lower().endswith(c.suffixes)), None)
    if codec is None:
        yield file
        return
    with io.BufferedWriter(codec.open(file, "wb")) as packed:
        yield packed
