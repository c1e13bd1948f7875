"""What the user's paths and patterns name, before anything is guessed about it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mendata_ray.errors import InputError
from mendata_ray.redaction import redact
from mendata_ray.sets.formats.archives import container_of
from mendata_ray.sets.inputs.abridged import list_abridged
from mendata_ray.sets.inputs.listing import Info, Tree, expand
from mendata_ray.sets.samples.sources import listed
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute, is_http, join, links, name_of

_ZIP_URL = re.compile(r"zip://(?P<folder>[^*?{]*)")


class Match(NamedTuple):
    url: str  # as it was found: in a hub's cache only a link has the file's name
    info: Info
    is_named: bool = True  # and not matched by a wildcard
    tree: Tree | None = None  # of a folder
    inside: str | None = None  # the folder of a zip that is meant

    def files(self) -> Iterator[tuple[str, Info]]:
        """Itself, or all that it holds, by names that show no credentials."""
        name = name_of(absolute(self.url))
        if self.tree is None:
            return iter([(name, self.info)])
        return ((f"{name}/{path}", info) for path, info in self.tree.entries())


def matches(pattern: str, storage: Storage) -> list[Match]:
    """The pattern is a file, a brace range, a glob or a folder."""
    if not pattern.strip():
        raise InputError("A source is an empty string. Give a path or a URL.")
    first, *outer = links(pattern)
    if outer and (zipped := _ZIP_URL.fullmatch(first)) and not container_of(zipped["folder"]):
        url = absolute("::".join(outer))
        return [Match(url, storage.call("info", url), inside=zipped["folder"].strip("/"))]
    found = []
    for url, is_wild in expand(pattern, storage):
        info, tree = storage.call("info", absolute(url)), None
        if info["type"] == "directory":
            tree = list_abridged(absolute(url := _snapshot(url, storage)), storage)
        found.append(Match(url, info, not is_wild, tree))
    return found


def _snapshot(url: str, storage: Storage) -> str:
    """In a Hugging Face cache, the revision that is meant."""
    if is_http(url) or not all(storage.exists(join(url, x)) for x in ("snapshots", "blobs")):
        return url
    revisions = storage.names(f"{url}/snapshots")
    if storage.exists(main := f"{url}/refs/main"):
        current = storage.read(main).decode(errors="replace").strip()
        revisions = [current] if current in revisions else revisions
    if len(revisions) != 1:
        raise InputError(
            f"Name one of the revisions in {redact(url)}/snapshots: {listed(revisions)}."
        )
    return f"{url}/snapshots/{revisions[0]}"
