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

from mendata_ray.sets.formats.tar import DamagedTar

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FREE = 2**25  # bytes that any archive may inflate to
_BLOCK = 2**16
# Frames that hold no data, such as the one that pzstd begins with.
_SKIPPABLE = tuple((0x184D2A50 + number).to_bytes(4, "little") for number in range(16))


class Codec(NamedTuple):
    magic: bytes | tuple[bytes, ...]
    suffixes: tuple[str, ...]
    open: Callable[[IO[bytes], Any], Any]  # on a file, in a mode
    decompressor: Callable[[], Any] | None = None  # of one stream, if `open` will not do to read


def _zstd_decompressor() -> Any:
    """For any window, as of `zstd --long=31`. Only as much of it is used as has been inflated."""
    window = zstd.DecompressionParameter.window_log_max
    return zstd.ZstdDecompressor(options={window: window.bounds()[1]})


CODECS = {
    "gzip": Codec(
        b"\x1f\x8b", (".tar.gz", ".tgz"), lambda f, mode: gzip.GzipFile("", mode, 6, f, 0)
    ),
    "xz": Codec(b"\xfd7zXZ\0", (".tar.xz", ".txz"), lzma.LZMAFile, lzma.LZMADecompressor),
    "bzip2": Codec(b"BZh", (".tar.bz2", ".tbz2", ".tbz"), bz2.BZ2File, bz2.BZ2Decompressor),
    "zstd": Codec(
        (b"\x28\xb5\x2f\xfd", *_SKIPPABLE),
        (".tar.zst", ".tar.zstd", ".tzst"),
        zstd.ZstdFile,
        _zstd_decompressor,
    ),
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


class _Streams(io.RawIOBase):
    """Compressed streams one after another, perhaps with zeros between them.

    Python's own readers end without a word at padding, or at a later stream with a damaged start.
    """

    def __init__(self, file: IO[bytes], decompressor: Callable[[], Any]) -> None:
        self.file, self.fresh, self.current = file, decompressor, decompressor()

    def read(self, size: int = -1) -> bytes:
        while size:
            packed = b""
            if self.current.eof:
                packed = self.current.unused_data
                while not (packed := packed.lstrip(b"\0")):
                    if not (packed := self.file.read(_BLOCK)):
                        return b""
                self.current = self.fresh()
            elif self.current.needs_input and not (packed := self.file.read(_BLOCK)):
                raise EOFError("it ends before its end marker")
            if data := self.current.decompress(packed, size):
                return data
        return b""


class Inflated:
    def __init__(self, file: IO[bytes], codec: str, limit: int) -> None:
        self.file, self.codec, self.limit, self.size = file, codec, limit, 0
        kind = CODECS[codec]
        self.stream = (
            _Streams(file, kind.decompressor) if kind.decompressor else kind.open(file, "rb")
        )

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
