"""Sources as format 1 found them, so that the command of such a run still returns or resumes it.

It knew only shards, and folders whose first level is the classes.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from mendata_ray.config import DataConfig
from mendata_ray.data import sources
from mendata_ray.data.class_lists import lines_in
from mendata_ray.data.images import is_image_name
from mendata_ray.data.inputs.listing import FORMAT_1_STAMPS, Info, expand, list_folder, version
from mendata_ray.data.labels import as_label
from mendata_ray.data.sources import (
    CLASSES_FILE,
    Inputs,
    Label,
    Role,
    Source,
    SourceLayout,
    fingerprint_of,
)
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import absolute, is_http, redact

_SHARDS = (".tar", ".tar.gz", ".tgz")


class File(NamedTuple):
    """Its text went into the names of stored scans."""

    path: str
    size: int
    stem: str


def resolve(
    patterns: Iterable[str], role: Role, storage: Storage, config: DataConfig, inputs: Inputs
) -> None:
    def shard(url: str, info: Info) -> Source:
        name, (size, stamp) = _name(url), version(info, FORMAT_1_STAMPS)
        layout = SourceLayout("fields", "its fields", config.label, config.image)
        return Source(role, url, name, size, fingerprint_of(name, size, stamp), layout=layout)

    found = []
    for typed, matched in (one for pattern in patterns for one in expand(pattern, storage)):
        info = storage.call("info", url := absolute(typed))
        if info["type"] != "directory":
            found += [shard(url, info)] * (not matched or typed.lower().endswith(_SHARDS))
            continue
        tree = list_folder(url, storage)
        paths = [file.path for file in tree.files if file.path.lower().endswith(_SHARDS)]
        found += [shard(absolute(f"{url}/{path}"), tree.infos[path]) for path in paths]
        if not paths:
            found.append(_folder(role, url, tree.files, tree.infos, config))
    for folder in dict.fromkeys(s.url if s.files else s.url.rpartition("/")[0] for s in found):
        if not is_http(url := f"{folder}/{CLASSES_FILE}") and storage.exists(url):
            inputs.class_lists[_name(url)] = lines_in(storage.read(url), _name(url))
    inputs.sources += found


def _folder(
    role: Role, url: str, files: list[sources.File], infos: dict[str, Info], config: DataConfig
) -> Source:
    images, homes = [], dict[Label, str]()
    for file in files:
        if is_image_name(file.path):
            home, slash, _ = file.path.partition("/")
            label = as_label(home) if slash and config.label != "none" else None
            images.append(file._replace(label=label, depth=int(label is not None)))
            homes |= {} if label is None else {label: home}
    fingerprint = fingerprint_of(
        _name(url), [(f.path, version(infos[f.path], FORMAT_1_STAMPS)) for f in images]
    )
    layout = SourceLayout("folders", "the names of the folders", homes=homes)
    size = sum(image.size for image in images)
    return Source(role, url, _name(url), size, fingerprint, tuple(images), "folder", layout)


def _name(url: str) -> str:
    return redact(re.sub(r"://[^/\s]*@", "://", url))
