"""The one doorway to fsspec: retries, all-or-nothing writes, and credentials kept out of sight."""

import errno
import io
import json
import os
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from mendata_ray.config import StorageConfig
from mendata_ray.errors import InputError, MendataError

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
CREDENTIAL_PREFIXES = ("AWS_", "AZURE_STORAGE_", "GOOGLE_", "FSSPEC_")
_SECRET_NAME = re.compile("secret|token|password|key|auth|credential", re.IGNORECASE)
_NETWORK_LIBRARIES = {"aiohttp", "aiobotocore", "botocore", "fsspec", "gcsfs", "azure", "requests"}
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_local(url: str) -> bool:
    return "://" not in url


def is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def absolute(location: str | os.PathLike[str]) -> str:
    """A URL as it is, or a path that means the same in a process with another directory."""
    url = os.fspath(location).removeprefix("file://")
    if url.startswith("pipe:"):
        raise InputError(f"`{redact(url)}` would run a command. Give a path or a URL instead.")
    if url.startswith("memory://"):
        raise InputError(f"{url} is private to one process. Give a path, or pass arrays directly.")
    return str(Path(url).expanduser().resolve()) if is_local(url) else url.rstrip("/")


def redact(text: str) -> str:
    """Drop passwords and signatures from any URL in the text."""
    text = re.sub(r"://[^/\s]*@", "://", text)
    return re.sub(r"(https?://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def credentials() -> dict[str, str]:
    """The variables by which this process reaches its stores, for workers on other machines."""
    return {k: v for k, v in os.environ.items() if k.startswith(CREDENTIAL_PREFIXES)}


def _leaves(tree: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield from _leaves(value) if isinstance(value, Mapping) else [(key, value)]


class Storage:
    def __init__(self, config: StorageConfig | None = None) -> None:
        self.config = config or StorageConfig()

    def locate(self, url: str) -> tuple[fsspec.AbstractFileSystem, str]:
        if is_local(url):
            return LocalFileSystem(), url
        protocol = url.split("::")[-1].partition("://")[0]
        try:
            options = self._options(protocol)
            return fsspec.url_to_fs(url, **({protocol: options} if "::" in url else options))
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{redact(url)} cannot be opened: {self.scrub(str(error))}. "
                "S3 needs the `s3` extra and HTTP the `http` extra."
            ) from None

    def _options(self, protocol: str) -> dict[str, Any]:
        seconds = self.config.timeout_seconds
        # A cached listing would hide what other processes have written since.
        options: dict[str, Any] = {"use_listings_cache": False}
        if protocol in ("http", "https"):
            from aiohttp import ClientTimeout

            timeout = ClientTimeout(sock_connect=seconds, sock_read=seconds)
            options["client_kwargs"] = {"timeout": timeout}
        elif protocol in ("s3", "s3a"):
            options["config_kwargs"] = {"connect_timeout": seconds, "read_timeout": seconds}
        return options | self.config.options.get(protocol, {})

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
                error = _root(raised)
                library = type(error).__module__.partition(".")[0]
                if not isinstance(error, OSError) and library not in _NETWORK_LIBRARIES:
                    raise
                message = self.scrub(f"{getattr(error, 'filename', None) or url}: {_cause(error)}")
                if isinstance(error, _LASTING) or getattr(error, "status", 0) in (401, 403):
                    raise InputError(f"{message}. Check the path and your access.") from None
                if getattr(error, "errno", None) in _FULL:
                    cure = "Free some space there and in TMPDIR, then repeat the command."
                    raise MendataError(f"{message}. {cure}") from None
            if attempt < self.config.retries:
                time.sleep(min(0.25 * 2**attempt, 30))
        raise MendataError(
            f"{message} (tried {attempt + 1} times). Repeat the command to resume, "
            "or raise `storage.retries` or `storage.timeout_seconds`."
        )

    def call(self, method: str, url: str, **options: Any) -> Any:
        """One fsspec operation on `url`, with retries."""
        fs, path = self.locate(url)
        return self.retrying(url, lambda: getattr(fs, method)(path, **options))

    def open(self, url: str) -> IO[bytes]:
        """Over HTTP the file is a plain stream, since not every server answers range requests."""
        if is_local(url):
            return Path(url).open("rb", buffering=2**16)
        fs, path = self.locate(url)
        file = fs.open(path, "rb", block_size=0 if is_http(url) else 2**22)
        if "::" in url:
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
        return self.call("cat_file", url)

    def exists(self, url: str) -> bool:
        return self.call("exists", url)

    def names(self, folder: str) -> list[str]:
        """Base names directly under a folder; none if it does not exist."""
        paths = self.call("ls", folder, detail=False) if self.exists(folder) else []
        own = self.locate(folder)[1].rstrip("/")
        return sorted(p.rstrip("/").rpartition("/")[2] for p in paths if p.rstrip("/") != own)

    def remove(self, url: str) -> None:
        if self.exists(url):
            self.call("rm", url, recursive=True)

    @contextmanager
    def publish(self, url: str) -> Iterator[IO[bytes]]:
        """A file that appears at `url` whole, or not at all.

        fsspec completes an upload even when the block that wrote it failed, so the bytes gather
        in a local file first.
        """
        folder = Path(url).parent if is_local(url) else Path(tempfile.gettempdir())
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f".{uuid.uuid4().hex}.partial"
        try:
            with partial.open("w+b", buffering=2**20) as file:
                yield file
            if is_local(url):
                partial.replace(url)
            else:
                fs, path = self.locate(url)
                self.retrying(url, lambda: fs.put_file(str(partial), path))
        except OSError as error:
            if error.errno in _FULL:  # or the input that was being read would get the blame
                error.filename = url if is_local(url) else str(folder)
            raise
        finally:
            partial.unlink(missing_ok=True)

    def write(self, url: str, data: bytes) -> None:
        def attempt() -> None:
            with self.publish(url) as file:
                file.write(data)

        self.retrying(url, attempt)

    def write_json(self, url: str, value: Any) -> None:
        self.write(url, json.dumps(value, indent=1).encode())

    def read_json(self, url: str) -> Any:
        try:
            return json.loads(self.read(url))
        except ValueError:
            raise _damaged(url) from None

    def write_arrays(self, url: str, arrays: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        self.write(url, buffer.getvalue())

    def read_arrays(self, url: str) -> Arrays:
        raw = self.read(url)
        try:
            with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
                return dict(archive)
        except Exception:
            raise _damaged(url) from None


def _root(error: BaseException) -> BaseException:
    """fsspec reports any HTTP failure, a busy server too, as a missing file."""
    cause = error.__cause__
    from_http = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    if cause and from_http and getattr(cause, "status", None) != 404:
        return cause
    return error


def _cause(error: BaseException) -> str:
    if isinstance(error, FileNotFoundError):
        return "no such file or folder"
    return getattr(error, "strerror", None) or " ".join(f"{type(error).__name__} {error}".split())


def _damaged(url: str) -> InputError:
    return InputError(f"{redact(url)} is damaged. Start again in an empty output folder.")
