"""The uncompressed bytes of shards, wherever and however they are stored."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from mendata_ray.sets.formats.compression import Inflated, codec_of
from mendata_ray.sets.formats.tar import BLOCK, DamagedTar
from mendata_ray.sets.samples.sources import File
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import is_http, is_local

CHUNK = 2**20
IN_MEMORY = 2**26  # a longer stretch spills to a temporary file


class _Forward(io.RawIOBase):
    """A stream that seeks forward by reading."""

    def __init__(self, stream: Any) -> None:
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


class _Window:
    """One member of a tar, as a stream."""

    def __init__(self, outer: IO[bytes], member: File) -> None:
        outer.seek(member.at[0])
        self.outer, self.left = outer, member.size

    def read(self, size: int) -> bytes:
        data = self.outer.read(min(size, self.left))
        self.left -= len(data)
        return data

    def close(self) -> None:
        pass


class Streams:
    """Opens tars. The last stays open, so the pieces of a compressed one cost a single pass."""

    def __init__(self, storage: Storage, max_inflation: int) -> None:
        self.storage, self.max_inflation = storage, max_inflation
        self._url = ""
        self._files: list[Any] = []

    @contextmanager
    def forward(self, url: str, start: int = 0, inner: File | None = None) -> Iterator[IO[bytes]]:
        """The tar, or this one inside it, for reading from `start` on without going back."""
        try:
            if url != self._url or not 0 < self._files[-1].tell() <= (
                inner.at[0] if inner else start
            ):
                self._open(url)
            yield self._files[-1] if inner is None else self._inside(inner)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def stretch(self, url: str, start: int, inner: File | None = None) -> Iterator[IO[bytes]]:
        """The tar, with random access to everything from `start` on."""
        with self.forward(url, start, inner) as tar:
            if is_local(url) and tar is self._files[0]:
                yield tar
                return
            with tempfile.SpooledTemporaryFile(IN_MEMORY) as copy:
                yield cast(IO[bytes], _Spool(tar, copy, start))

    def _open(self, url: str) -> None:
        self.close()
        file: Any = self.storage.open(url)
        self._url, self._files = url, [_buffered(file) if is_http(url) else file]
        if is_http(url):
            head = self._files[0].peek(BLOCK)
        else:
            head = file.read(BLOCK)
            file.seek(0)
        if codec := codec_of(head):
            self._files.append(_buffered(Inflated(self._files[0], codec, self.max_inflation)))

    def _inside(self, inner: File) -> IO[bytes]:
        file = _buffered(_Window(self._files[-1], inner))
        if (codec := codec_of(file.peek(BLOCK))) is None:
            return file
        if len(self._files) > 1:  # the limits on inflation would multiply
            raise DamagedTar("it is compressed, and so is the tar around it; unpack that one")
        return _buffered(Inflated(file, codec, self.max_inflation))

    def close(self) -> None:
        while self._files:
            self._files.pop().close()
        self._url = ""


def _buffered(stream: Any) -> io.BufferedReader:
    return io.BufferedReader(_Forward(stream), CHUNK)
