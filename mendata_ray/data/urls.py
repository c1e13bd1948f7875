"""Paths and URLs: what may be shown of them, and what tells them apart."""

import hashlib
import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from mendata_ray.errors import InputError

# What stores and CDNs sign a URL with. It changes with every signing, while the file does not.
_SIGNING = re.compile(
    r"x-(amz|goog|oss|ms|xet)-.*|.*(signature|token|accesskeyid|accessid|credential|password)"
    r"|expires|policy|key-pair-id|sig|s[eiprstv]|s(pr|ip|rt|dd|es)|sk(oid|tid|t|e|s|v)|(api_?)?key",
    re.IGNORECASE,
)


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
    if is_local(url):
        return str(Path(url).expanduser().resolve())
    return url if _query(url) else url.rstrip("/")  # a signature may end in a slash


def redact(text: str) -> str:
    """Drop passwords and signatures from any URL in the text. Azure's `container@` is neither."""
    text = re.sub(r"(?<!abfs)(?<!abfss)(?<!az)://[^/\s]*@|://[^/\s]*:[^/\s]*@", "://", text)
    return re.sub(r"(https?://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def name_of(url: str) -> str:
    """`redact`, with a hash in place of any query that chooses the file."""
    choosing = [
        p
        for p in _query(url).split("&")
        if p and not _SIGNING.fullmatch(unquote(p.partition("=")[0]))
    ]
    mark = hashlib.sha256("&".join(sorted(choosing)).encode()).hexdigest()[:12]
    return redact(url) + f"#{mark}" * bool(choosing)


def as_sent(url: str) -> str:
    """Escapes only what HTTP cannot carry. Any other change could break a signature."""
    if not is_http(url):
        return url
    scheme, host, rest = re.split(r"(?<=://)([^/?#]*)", url, maxsplit=1)
    rest = re.sub(r"%(?![0-9a-fA-F]{2})", "%25", rest)
    return (
        scheme
        + (host if host.isascii() else host.encode("idna").decode())
        + quote(rest, safe="%/:?#[]@!$&'()*+,;=~|")
    )


def _query(url: str) -> str:
    return url.partition("?")[2] if "http://" in url or "https://" in url else ""
