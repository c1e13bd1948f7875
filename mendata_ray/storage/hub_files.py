"""Reading `hf://` URLs within the hub's quota of API calls, which is far below that of downloads.

HfFileSystem lists a file's folder before it opens the file, anew in every thread of every worker.
Here it only lists, for all threads at once, and files come straight from their `resolve` URLs.
"""

import errno
import re
import threading
from collections import defaultdict
from typing import Any
from urllib.parse import quote, unquote

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

_PATH = re.compile(
    r"(?:models/|(?P<kind>(?:datasets|spaces|kernels|buckets)/))?+(?P<name>[\w.-]+/[\w.-]+)"
    r"(?:@(?P<revision>refs/convert/[\w.-]+|refs/pr/[0-9]+|[^/]+))?(?:/(?P<file>.*))?",
    re.DOTALL,
)
MANY_FOLDERS = 8  # once so many siblings were listed one by one, the rest are listed together


class HubFiles(AbstractFileSystem):
    protocol, cachable = "hf", False

    def __init__(self, timeout: float, options: dict[str, Any]) -> None:
        from huggingface_hub import HfFileSystem

        super().__init__()
        # With more workers it would list each folder of a large set separately.
        defaults: dict[str, Any] = {"max_workers": 1, "skip_instance_cache": True}
        self._hub = HfFileSystem(**defaults | options)
        self._timeout, self._lock = timeout, threading.RLock()
        self._visited: dict[str, set[str]] = defaultdict(set)  # folders, by their parent

    def checked(self, url: str) -> str:
        _parsed(path := self._strip_protocol(url))
        return path

    def ls(self, path: str, detail: bool = True, **options: Any) -> Any:
        with self._lock:
            return self._hub.ls(path, detail, **options)

    def find(self, path: str, *args: Any, **options: Any) -> Any:
        with self._lock:
            return self._hub.find(path, *args, **options)

    def glob(self, path: str, **options: Any) -> Any:
        with self._lock:
            return self._hub.glob(path, **options)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        folder = self._parent(path)
        with self._lock:
            if _PATH.fullmatch(above := self._parent(folder)):
                siblings = self._visited[above]
                if folder not in siblings and len(siblings) == MANY_FOLDERS:
                    self._hub.find(above)
                siblings.add(folder)
            return self._hub.info(path, **options)

    def exists(self, path: str, **options: Any) -> bool:
        """HfFileSystem says no when the hub is only busy."""
        try:
            return bool(self.info(path, **options))
        except FileNotFoundError:
            return False

    def cat_file(self, path: str, start: Any = None, end: Any = None, **options: Any) -> bytes:
        if start is None and end is None:
            return self._get(path).content
        return super().cat_file(path, start, end, **options)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> AbstractBufferedFile:
        answer = self._get(path, "0-0")
        total = answer.headers.get("Content-Range", "").rpartition("/")[2]
        size = 0 if answer.status_code == 416 else int(total or len(answer.content))
        return _File(self, path, mode, **options | {"size": size})

    def _get(self, path: str, span: str | None = None) -> Any:
        from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, http_backoff

        parts = _parsed(path)
        revision = f"{quote(unquote(parts['revision'] or 'main'), safe='')}/"
        url = (
            f"{self._hub.endpoint}/{parts['kind'] or ''}{parts['name']}/resolve/"
            f"{revision * (parts['kind'] != 'buckets/')}{quote(parts['file'] or '')}"
        )
        headers = build_hf_headers(token=self._hub.token)
        if span:
            headers |= {"Range": f"bytes={span}", "Accept-Encoding": "identity"}
        answer = http_backoff("GET", url, headers=headers, timeout=self._timeout)
        if answer.status_code == 404:
            raise FileNotFoundError(errno.ENOENT, "no such file")
        if (answer.status_code, span) != (416, "0-0"):  # an empty file has no first byte
            hf_raise_for_status(answer)
        return answer


class _File(AbstractBufferedFile):
    def _fetch_range(self, start: int, end: int) -> bytes:
        if start >= min(end, self.size):
            return b""
        answer = self.fs._get(self.path, f"{start}-{end - 1}")
        return answer.content if answer.status_code == 206 else answer.content[start:end]


def _parsed(path: str) -> re.Match[str]:
    if not (parts := _PATH.fullmatch(path)):
        raise ValueError("it names no repository. Write hf://datasets/OWNER/NAME[@REVISION]/PATH")
    return parts
