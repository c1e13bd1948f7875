"""Paths and URLs: what may be shown of them, and what tells them apart."""

import hashlib
import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from mendata_ray.errors import InputError
from mendata_ray.redaction import redact

# What stores and CDNs sign a URL with. It changes with every signing, while the file does not.
_SIGNING = re.compile(
    r"x-(amz|goog|oss|ms|xet)-.*|.*(signature|token|accesskeyid|accessid|credential|password)"
    r"|expires|policy|key-pair-id|sig|s[eiprstv]|s(pr|ip|rt|dd|es)|sk(oid|tid|t|e|s|v)|(api_?)?key",
    re.IGNORECASE,
)
# fsspec's protocols that open another URL, which follows after `::`.
ARCHIVES = ("zip", "tar", "libarchive")
CACHES = ("simplecache", "filecache", "blockcache", "cached")
_WRAPPER = "|".join([*ARCHIVES, *CACHES, "dir", "reference", "dask", "async_?wrapper"])
# These never do, so whatever follows them is a name.
_STORE = "https?|file|local|s3a?|gs|gcs|az|abfss?|hf|s?ftp|ssh|smb"
_LINK = re.compile(
    rf"(?:{_WRAPPER})(?=::)"
    rf"|(?!(?:{_STORE})://)[\w+.-]+://.*?(?=::(?:(?:{_WRAPPER})::)*[\w+.-]+://)"
    rf"|(?:{_WRAPPER})://(?:.*?(?=::[/~])|.*?(?=::))",  # the last link may be a plain path
    re.DOTALL,
)


def is_local(url: str) -> bool:
    return "://" not in url


def is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def links(url: str) -> list[str]:
    """The parts of a chain such as `zip://train::s3://bucket/set.zip`. A name keeps its `::`."""
    found, rest = [], url
    while not is_local(url) and (link := _LINK.match(rest)):
        found.append(link[0])
        rest = rest[link.end() + 2 :]
    return [*found, rest]


def is_chain(url: str) -> bool:
    return len(links(url)) > 1


def protocol_of(link: str) -> str:
    is_named = not is_local(link) or re.fullmatch(_WRAPPER, link)
    return link.partition("://")[0] if is_named else "file"


def around_path(url: str) -> tuple[str, str, str]:
    """The link that names the file or folder, between what stands before and after it."""
    parts = links(url)
    at = next((i for i, link in enumerate(parts) if protocol_of(link) not in CACHES), -1)
    is_bare_protocol = is_local(parts[at]) and protocol_of(parts[at]) != "file"
    own = f"{parts[at]}://" if is_bare_protocol else parts[at]
    return "::".join([*parts[:at], ""]), own, "::".join(["", *parts[at:][1:]])


def path_of(url: str) -> str:
    """The URL up to the end of the file's name: no cache, no archive around it, and no query."""
    own = around_path(url)[1]
    return own.partition("?")[0] if is_http(own) else own


def join(folder: str, path: str) -> str:
    """The URL of a file under a folder, whatever characters its path has."""
    if is_local(folder):
        return f"{folder}/{path}"
    before, own, after = around_path(folder)
    if is_http(own):
        own, mark, query = own.partition("?")
        path = quote(path, errors="surrogateescape") + mark + query
    return f"{before}{own}{'' if own.endswith('://') else '/'}{path}{after}"


def is_on_hub(url: str) -> bool:
    return protocol_of(links(url)[-1]) == "hf"


def check_writable(url: str, what: str = "The output") -> None:
    own = around_path(url)[1]
    if is_on_hub(url):
        raise InputError(
            f"{what} {redact(url)} is on the Hugging Face hub, which is only read. Use a path or "
            "a store such as s3://, and send what you need to the hub afterwards with `hf upload`."
        )
    if is_local(url) and "/runtime_resources/working_dir_files/" in url:
        raise InputError(
            f"{what} {url} is in the job's uploaded copy of your folder, which Ray deletes. "
            "Give an absolute path that every node has, or a URL."
        )
    if is_http(own) or protocol_of(own) in ARCHIVES:
        how = "over HTTP" if is_http(own) else "inside an archive"
        raise InputError(f"{what} {redact(url)} cannot be written {how}. Use a path or a store.")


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


def name_of(url: str) -> str:
    """`redact`, with a hash in place of any query that chooses the file."""
    choosing = [
        p
        for p in _query(url).split("&")
        if p and not _SIGNING.fullmatch(unquote(p.partition("=")[0]))
    ]
    mark = hashlib.sha256("&".join(sorted(choosing)).encode()).hexdigest()[:12]
    return f"{redact(url)}#{mark}" if choosing else redact(url)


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
