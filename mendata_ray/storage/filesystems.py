"""From a URL to an fsspec file system and a path in it, with every name taken literally.

fsspec splits a URL at any `::`, and its `rm` expands wildcards. Its stores read `?` and `#` as the
start of a version or a query. All of these are legal in a file's name.
"""

import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import fsspec
from fsspec.core import OpenFile
from fsspec.implementations.local import LocalFileSystem

from mendata_ray.config import StorageConfig
from mendata_ray.storage.failures import Failure
from mendata_ray.storage.hub_files import HubFiles
from mendata_ray.storage.urls import ARCHIVES, CACHES, as_sent, is_http, links, protocol_of

Located = tuple[fsspec.AbstractFileSystem, str]
# By the extra that installs it: the protocols that mean the same store.
STORES: dict[str, tuple[str, ...]] = {
    "s3": ("s3", "s3a"),
    "gcs": ("gs", "gcs"),
    "azure": ("az", "abfs", "abfss"),
}
_PARSED = "?#\t\r\n"  # what a parser of URLs cuts at, or drops
_UNSAFE_IN_RM = re.compile(f"[*[{_PARSED}]")
_VERSION = re.compile(
    r"(?:s3a?|gs|gcs|az|abfss?)://.*(?:\?version[Ii]d=|\?generation=|#(?=[0-9]+$))([^/]+)"
)


class FileSystems:
    def __init__(self, config: StorageConfig) -> None:
        self.config = config
        self._hub: HubFiles | None = None  # it holds its listings for as long as this lives

    def for_reading(self, url: str) -> Located:
        """`set.tar?versionId=…` is a version of `set.tar`, unless a file has that very name."""
        parts = links(url)
        if (asked := _VERSION.fullmatch(parts[-1])) and self._has_version(parts[-1], asked[1]):
            return self._by_fsspec(parts)
        return self.literal(url)

    def _has_version(self, link: str, version: str) -> bool:
        fs, path = self._store(link)
        if fs.exists(path):
            return False
        fs, path = self._store(link, as_typed=True)
        try:
            info = fs.info(path)
        except Exception as error:
            failure = Failure.of(error)
            if failure and not failure.is_lasting and not failure.is_bad_request:
                raise
            return False
        # A store that keeps no versions may answer with the file's present one.
        return any(str(info.get(k)) == version for k in ("VersionId", "version_id", "generation"))

    def for_removing(self, url: str) -> Located:
        """The names inside a folder are not known yet, so any of them may be odd."""
        *wrappers, last = links(url)
        if all(protocol_of(link) in CACHES for link in wrappers):
            return self._store(last, is_odd=True)
        return self.literal(url)

    def literal(self, url: str) -> Located:
        *wrappers, last = parts = links(url)
        is_known = all(protocol_of(link) in (*ARCHIVES, *CACHES) for link in wrappers)
        is_plain = "::" not in url.replace("::", "", len(wrappers)) and not _is_odd(last)
        if wrappers and (not is_known or (is_plain and protocol_of(last) != "hf")):
            return self._by_fsspec(parts)
        fs, path = self._store(last)
        for link in reversed(wrappers):
            kind = fsspec.get_filesystem_class(protocol := protocol_of(link))
            if protocol in CACHES:
                fs = kind(fs=fs, skip_instance_cache=fs.protocol in ARCHIVES)
            else:
                outer = fs.open(path) if protocol == "tar" else OpenFile(fs, path)
                fs = kind(fo=outer, skip_instance_cache=True)
                path = link.partition("://")[2].strip("/")
        return fs, path

    def _by_fsspec(self, parts: list[str]) -> Located:
        protocol = protocol_of(parts[-1])
        return fsspec.url_to_fs(
            "::".join(map(as_sent, parts)), **{protocol: self._options(protocol)}
        )

    def _store(self, link: str, is_odd: bool = False, as_typed: bool = False) -> Located:
        protocol = protocol_of(link)
        options = self._options(protocol)
        if protocol == "hf":
            self._hub = self._hub or HubFiles(self.config.timeout_seconds, options)
            return self._hub, self._hub.checked(link)
        kind, link = fsspec.get_filesystem_class(protocol), as_sent(link)
        if (is_odd or _is_odd(link)) and not as_typed and kind is not LocalFileSystem:
            kind = _literal(kind)
        return kind(**kind._get_kwargs_from_urls(link) | options), kind._strip_protocol(link)

    def _options(self, protocol: str) -> dict[str, Any]:
        seconds = self.config.timeout_seconds
        # A cached listing would hide what other processes have written since.
        options: dict[str, Any] = {"use_listings_cache": False}
        if protocol in ("http", "https"):
            from aiohttp import ClientTimeout

            timeout = ClientTimeout(sock_connect=seconds, sock_read=seconds)
            options["client_kwargs"] = {"timeout": timeout, "requote_redirect_url": False}
            options["client_kwargs"]["trust_env"] = True  # for the proxy variables
            options["encoded"] = True
        elif protocol in STORES["s3"]:
            options["config_kwargs"] = {"connect_timeout": seconds, "read_timeout": seconds}
        aliases = next((own for own in STORES.values() if protocol in own), ())
        for name in (*aliases, protocol):  # the name in the URL has the last word
            for key, value in self.config.options.get(name, {}).items():
                is_nested = isinstance(value, dict) and isinstance(options.get(key), dict)
                options[key] = options[key] | value if is_nested else value
        return options


def _is_odd(link: str) -> bool:
    return not is_http(link) and any(character in link for character in _PARSED)


def _masks(first: int) -> tuple[dict[int, int], dict[int, int]]:
    """Tables to and from stand-ins, out of the code points that Unicode keeps for internal use."""
    hide = {ord(character): first + i for i, character in enumerate(_PARSED)}
    return hide, {mask: character for character, mask in hide.items()}


@cache
def _literal(kind: Any) -> Any:
    """The same store, whose parsers never see the characters that they would act on."""
    # Two sets, since `split_path` calls `_strip_protocol`.
    (hide, show), (hide_key, show_key) = _masks(0xFDD0), _masks(0xFDE0)

    class Literal(kind):
        @classmethod
        def _get_kwargs_from_urls(cls, url: str) -> dict[str, Any]:
            return kind._get_kwargs_from_urls(url.translate(hide))

        @classmethod
        def _strip_protocol(cls, path: Any) -> Any:
            if isinstance(path, list):
                return [cls._strip_protocol(one) for one in path]
            return kind._strip_protocol(str(path).translate(hide)).translate(show)

        def split_path(self, path: str, *args: Any, **options: Any) -> tuple[str, str, None]:
            bucket, key, _ = super().split_path(path.translate(hide_key), *args, **options)
            return bucket, key.translate(show_key), None

        def __reduce__(self) -> tuple[Any, ...]:  # Ray Tune sends it to its trials
            return _restored, (kind, self.storage_options)

    return Literal


def _restored(kind: Any, options: dict[str, Any]) -> fsspec.AbstractFileSystem:
    return _literal(kind)(**options)


def remove(fs: fsspec.AbstractFileSystem, path: str) -> None:
    """`rm` deletes in batches, so it is used wherever no name can be taken for a pattern."""
    if not fs.exists(path):
        return
    if isinstance(fs, LocalFileSystem):  # the only one that expands nothing
        fs.rm(path, recursive=True)
    elif fs.isfile(path):
        fs.rm_file(path)
    else:
        odd = list(filter(_UNSAFE_IN_RM.search, fs.find(path)))
        with ThreadPoolExecutor(16 if fs.async_impl else 1) as pool:
            list(pool.map(fs.rm_file, odd))
        if not _UNSAFE_IN_RM.search(path):
            if not odd or fs.exists(path):
                fs.rm(path, recursive=True)
        elif not fs.async_impl:  # unlike an object store, it has folders, which are now empty
            for folder in reversed(fs.find(path, withdirs=True)):
                fs.rmdir(folder)
