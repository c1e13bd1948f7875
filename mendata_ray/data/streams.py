"""The uncompressed bytes of shards, wherever and however they are stored."""

import gzip
import io
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from mendata_ray.data.storage import Storage, is_http, is_local
from mendata_ray.data.tar import DamagedTar

CHUNK = 2**20
IN_MEMORY = 2**26  # a longer stretch spills to a temporary file
_OTHER_ARCHIVES = {
    b"PK\3\4": "zip",
    b"\xfd7zX": "xz",
    b"BZh9": "bzip2",
    b"\x28\xb5\x2f\xfd": "zstd",
}


class _Forward(io.RawIOBase):
    """A stream that seeks forward by reading."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.position = stream, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.stream.read(len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        goal = offset + (self.position if whence == io.SEEK_CUR else 0)
        while self.position < goal and self.read(min(CHUNK, goal - self.position)):
            pass
        return self.position

    def close(self) -> None:
        self.stream.close()
        super().close()


class _Spool:
    """Random access to a forward stream, by keeping a copy of what has been read."""

    def __init__(self, stream: IO[bytes], copy: IO[bytes], start: int) -> None:
        stream.seek(start)
        self.stream, self.copy, self.start = stream, copy, start
        self.position = self.end = start

    def seek(self, position: int) -> None:
        self.position = position

    def read(self, size: int) -> bytes:
        goal = self.position + size
        if self.end < goal:
            self.copy.seek(0, io.SEEK_END)
            while self.end < goal and (data := self.stream.read(min(CHUNK, goal - self.end))):
                self.end += self.copy.write(data)
        self.copy.seek(self.position - self.start)
        self.position = goal
        return self.copy.read(size)


class Streams:
    """Opens shards. The last stays open, so the pieces of one gzipped shard cost a single pass."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self._url = ""
        self._files: list[Any] = []

    @contextmanager
    def forward(self, url: str, start: int = 0) -> Iterator[IO[bytes]]:
        """The tar, for reading from `start` on without going back."""
        try:
            if url != self._url or not 0 < self._files[-1].tell() <= start:
                self._open(url)
            yield self._files[-1]
        except BaseException as error:
            self.close()
            if isinstance(error, EOFError | zlib.error | gzip.BadGzipFile):
                raise DamagedTar(f"its gzip stream is cut short or corrupt ({error})") from None
            raise

    @contextmanager
    def stretch(self, url: str, start: int) -> Iterator[IO[bytes]]:
        """The tar, with random access to everything from `start` on."""
        with self.forward(url, start) as tar:
            if is_local(url) and len(self._files) == 1:
                yield tar
                return
            with tempfile.SpooledTemporaryFile(IN_MEMORY) as copy:
                yield cast(IO[bytes], _Spool(tar, copy, start))

    def _open(self, url: str) -> None:
        self.close()
        file: Any = self.storage.open(url)
        if is_http(url):
            file = io.BufferedReader(_Forward(file), CHUNK)
            head = file.peek(4)[:4]
        else:
            head = file.read(4)
            file.seek(0)
        self._url, self._files = url, [file]
        if head in _OTHER_ARCHIVES:
            raise DamagedTar(f"it is a {_OTHER_ARCHIVES[head]} file, not a plain or gzipped tar")
        if head.startswith(b"\x1f\x8b"):
            inflated: Any = gzip.GzipFile(fileobj=file)
            self._files.append(io.BufferedReader(_Forward(inflated), CHUNK))

    def close(self) -> None:
        while self._files:
            self._files.pop().close()
        self._url = ""
