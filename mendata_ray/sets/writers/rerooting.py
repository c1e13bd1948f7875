"""Paths that would lead a trainer back to the input are made to lead to the output."""

import os
import posixpath
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from mendata_ray.errors import InputError
from mendata_ray.redaction import redact
from mendata_ray.sets.annotations.statements import Place, restated
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import File, Source
from mendata_ray.settings import decode_text, parse_yaml
from mendata_ray.storage.urls import is_local

_SPLITS = ("train", "val", "test")  # the keys of a data.yaml that name images


def _within(path: str, root: str) -> str | None:
    """The rest of an absolute path or a URL, if it lies under this folder."""
    path = path.removeprefix("file://")
    if is_local(root) and path.startswith("/") and "\0" not in path:
        if os.path.realpath(path) == root:
            return "."
        path = f"{os.path.realpath(Path(path).parent)}/{Path(path).name}"
    return path[len(root) + 1 :] or "." if f"{path}/".startswith(f"{root}/") else None


def in_records(sample: Sample, source: Source, output: str) -> Sample:
    root = redact(source.url)

    def visit(place: Place, value: Any) -> Any:
        rest = _within(value, root) if isinstance(value, str) and "/" in value[:12] else None
        return value if rest is None else f"{redact(output)}/{source.path}/{rest}"

    has_records = sample.entries or len(sample.fields) > 1
    return restated(sample, source.layout, visit) if has_records else sample


def may_be_data_yaml(file: File) -> bool:
    return file.path.lower().endswith((".yaml", ".yml")) and file.size < 2**20


def data_yaml(raw: bytes, file: File, source: Source) -> bytes:
    """Ultralytics takes the set's root from `path`, and without that from where the file lies."""
    tree: Any = None
    with suppress(InputError):
        tree = parse_yaml(decode_text(raw, file.path), file.path)
    if not isinstance(tree, dict) or "train" not in tree or not {"names", "nc"} & tree.keys():
        return raw
    root, folder = redact(source.url), posixpath.dirname(file.path) or "."
    stated = posixpath.join(root, folder, str(tree.get("path") or "."))
    start = (Path(stated).is_dir() and _within(stated, root)) or folder

    def relative(entry: Any) -> Any:
        if not isinstance(entry, str):
            return list(map(relative, entry)) if isinstance(entry, list) else entry
        rest = _within(entry, root) or (start != folder and posixpath.join(start, entry))
        return posixpath.relpath(rest, folder) if rest and not rest.startswith("/") else entry

    new = {key: relative(x) if key in _SPLITS else x for key, x in tree.items() if key != "path"}
    return raw if new == tree else yaml.safe_dump(new, sort_keys=False, allow_unicode=True).encode()
