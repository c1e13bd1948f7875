"""The one doorway to fsspec: retries, all-or-nothing writes, and credentials kept out of sight."""

import errno
import io
import json
import os
import re
import tarfile
import tempfile
import time
import uuid
import zipfile
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from mendata_ray.config import StorageConfig
from mendata_ray.errors import InputError, MendataError
from mendata_ray.redaction import redact
from mendata_ray.storage.credentials import credentials
from mendata_ray.storage.failures import FULL, Failure
from mendata_ray.storage.filesystems import STORES, FileSystems, remove
from mendata_ray.storage.urls import check_writable, is_chain, is_http, is_local, links, protocol_of

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
AddArray = Callable[[str, Any], None]
_SECRET_NAME = re.compile("secret|token|password|key|auth|credential|connection", re.IGNORECASE)


def _leaves(tree: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield from _leaves(value) if isinstance(value, Mapping) else [(key, value)]


class Storage:
    def __init__(self, config: StorageConfig | None = None) -> None:
        self.config = config or StorageConfig()
        self._systems = FileSystems(self.config)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.config,)  # connections and listings stay in their process

    def locate(self, url: str) -> tuple[fsspec.AbstractFileSystem, str]:
        """Only `glob` may be given a pattern: use `remove`, and never `rm`, `cat` or `put`."""
        return self._locate(url, self._systems.for_reading)

    def _locate(self, url: str, find: Callable[[str], tuple[Any, str]]) -> tuple[Any, str]:
        if is_local(url):
            return LocalFileSystem(), url
        try:
            return find(url)
        except (ImportError, ValueError, zipfile.BadZipFile, tarfile.TarError) as error:
            protocol = protocol_of(links(url)[-1])
            extras = STORES | {"http": ("http", "https")}
            extra = next((name for name, own in extras.items() if protocol in own), None)
            cure = (
                f" Install the `{extra}` extra." if extra and isinstance(error, ImportError) else ""
            )
            message = f"{redact(url)} cannot be opened: {self.scrub(str(error)).rstrip('.')}.{cure}"
            raise InputError(message) from None

    def scrub(self, text: str) -> str:
        for name, value in [*_leaves(self.config.options), *credentials().items()]:
            if _SECRET_NAME.search(name) and isinstance(value, str) and len(value) > 5:
                text = text.replace(value, "***")
        return redact(text)

    def retrying(self, url: str, action: Callable[[], T]) -> T:
        """Run a repeatable action on `url`; a failure of the store ends in a plain message."""
        for attempt in range(self.config.retries + 1):
            try:
                return action()
            except Exception as raised:
                if (failure := Failure.of(raised)) is None:
                    raise
                message, pause = self.scrub(failure.describe(url)), failure.pause(attempt)
                if failure.is_lasting:
                    raise InputError(f"{message}. Check the path and your access.") from None
                if failure.is_full:
                    cure = "Free some space there and in TMPDIR, then repeat the command."
                    raise MendataError(f"{message}. {cure}") from None
            if attempt < self.config.retries:
                time.sleep(pause)
        raise MendataError(
            f"{message} (tried {attempt + 1} times). Repeat the command to resume, "
            "or raise `storage.retries` or `storage.timeout_seconds`."
        )

    def call(self, method: str, url: str, **options: Any) -> Any:
        """One fsspec operation on `url`, with retries."""

        def attempt() -> Any:
            fs, path = self.locate(url)  # which opens the archive, in a chain
            return getattr(fs, method)(path, **options)

        return self.retrying(url, attempt)

    def open(self, url: str) -> IO[bytes]:
        """Over HTTP the file is a plain stream, since not every server answers range requests."""
        if is_local(url):
            return Path(url).open("rb", buffering=2**16)
        fs, path = self.locate(url)
        file = fs.open(path, "rb", block_size=0 if is_http(url) else 2**22)
        if is_chain(url):
            file.archive = fs  # which closes the file around this one as soon as nothing holds it
        return file

    def open_seekable(self, url: str) -> IO[bytes]:
        """For zip and Parquet, which are read from the end."""
        if not is_http(url):
            return self.open(url)
        fs, path = self.locate(url)
        file = fs.open(path, "rb", block_size=2**22)
        if not file.size or len(fs.cat_file(path, start=0, end=1)) != 1:
            raise InputError(f"{redact(url)}: its server cannot send parts of it. Download it.")
        return file

    def read(self, url: str) -> bytes:
        if is_local(url):  # fsspec takes several times as long over a small file
            return self.retrying(url, Path(url).read_bytes)
        return self.call("cat_file", url)

    def exists(self, url: str) -> bool:
        def is_served() -> bool:
            """fsspec's own `exists` would take a busy server's answer for a no."""
            fs, path = self.locate(url)
            try:
                return bool(fs.info(path))
            except FileNotFoundError as error:
                if (failure := Failure.of(error)) and failure.is_refusal:
                    return False
                raise

        return self.retrying(url, is_served) if is_http(url) else self.call("exists", url)

    def names(self, folder: str) -> list[str]:
        """Base names directly under a folder; none if it does not exist."""
        paths = self.call("ls", folder, detail=False) if self.exists(folder) else []
        own = self.locate(folder)[1].rstrip("/")
        return sorted(p.rstrip("/").rpartition("/")[2] for p in paths if p.rstrip("/") != own)

    def remove(self, url: str) -> None:
        """This file or folder, if it exists, and nothing that its name would match."""
        fs, path = self._locate(url, self._systems.for_removing)
        self.retrying(url, lambda: remove(fs, path))

    @contextmanager
    def publish(self, url: str, durable: bool = False) -> Iterator[IO[bytes]]:
        """A file that appears at `url` whole, or not at all.

        fsspec completes an upload even when the block that wrote it failed, so the bytes gather
        in a local file first. If it is `durable`, that holds through a power cut too.
        """
        check_writable(url, "The file")
        fs, path = self._locate(url, self._systems.literal)
        on_disk = isinstance(fs, LocalFileSystem)
        folder = Path(path).parent if on_disk else Path(tempfile.gettempdir())
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f".{uuid.uuid4().hex}.partial"
        try:
            with partial.open("w+b", buffering=2**20) as file:
                yield file
            if on_disk:
                if durable:
                    _sync(partial)
                partial.replace(path)
                if durable:
                    _sync(folder)
            else:
                self.retrying(url, lambda: fs.put_file(str(partial), path))
        except OSError as error:
            if error.errno in FULL:  # or the input that was being read would get the blame
                error.filename = url if on_disk else str(folder)
            raise
        finally:
            partial.unlink(missing_ok=True)

    def sync(self, folder: str, paths: Iterable[str]) -> None:
        """Wait until these files under `folder`, and their names, are on disk. A store's are."""
        if is_local(folder):
            files = [Path(path) for path in paths]
            wanted = [
                Path(folder, p) for p in (*files, *{up for file in files for up in file.parents})
            ]
            with ThreadPoolExecutor(16) as pool:  # so that the disk can take many in one go
                self.retrying(folder, lambda: list(pool.map(_sync, wanted)))

    def write(self, url: str, data: bytes, durable: bool = False) -> None:
        def attempt() -> None:
            with self.publish(url, durable) as file:
                file.write(data)

        self.retrying(url, attempt)

    def write_json(self, url: str, value: Any, durable: bool = False) -> None:
        self.write(url, json.dumps(value, indent=1).encode(), durable)

    def read_json(self, url: str) -> Any:
        try:
            return json.loads(self.read(url))
        except ValueError:
            raise _damaged(url) from None

    def write_arrays(self, url: str, arrays: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()
        with npz_writer(buffer) as add:
            for name, array in arrays.items():
                add(name, array)
        self.write(url, buffer.getvalue())

    def read_arrays(self, url: str, only: Container[str] | None = None) -> Arrays:
        raw = self.read(url)
        try:
            with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
                return {name: archive[name] for name in archive if only is None or name in only}
        except Exception:
            raise _damaged(url) from None


@contextmanager
def npz_writer(file: IO[bytes]) -> Iterator[AddArray]:
    """Yields a function that adds one array. Nothing is pickled."""

    def add(name: str, array: Any) -> None:
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)

    with zipfile.ZipFile(file, "w") as archive:
        yield add


def _sync(path: str | Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot
            raise
    finally:
        os.close(descriptor)


def _damaged(url: str) -> InputError:
    return InputError(f"{redact(url)} is damaged. Start again in an empty output folder.")
