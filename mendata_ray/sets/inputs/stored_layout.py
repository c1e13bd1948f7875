"""How the inputs were understood, as plain data in the output, so that nothing guesses again.

    layout/files.parquet   a row for each file of a folder or an archive
    layout/sources.json    all else. It is written last

A password or a signature in a URL is stored as a number, and the next command supplies it again.
"""

import base64
import dataclasses
import json
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.sets.samples import sources
from mendata_ray.sets.samples.compact import Compact
from mendata_ray.sets.samples.sources import File, Inputs
from mendata_ray.storage.doorway import Storage

FOLDER = "layout"
FILES, SOURCES = f"{FOLDER}/files.parquet", f"{FOLDER}/sources.json"
ROW_GROUP = 2**14
_SCHEMA = pa.schema([("source", pa.int32()), ("part", pa.string()), ("file", pa.string())])
_RECORDS = ("Inputs", "Source", "SourceLayout", "Table", "LabelColumns", "File", "Entry")
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset, "dict": dict}
_MARK = "\0"  # around the number of a secret, since no URL has one


def _plain(value: Any, secrets: Sequence[str]) -> Any:
    """JSON in which each record or collection is an object whose only key names its kind."""
    kind = type(value).__name__
    if kind in _RECORDS:
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        usual = getattr(value, "_field_defaults", {})
        own = {k: _plain(x, secrets) for k, x in fields.items() if k not in usual or x != usual[k]}
        for number, secret in enumerate(secrets) if "url" in own else ():
            own["url"] = own["url"].replace(secret, f"{_MARK}{number}{_MARK}")
        return {kind: list(own.items())}
    if isinstance(value, dict):
        return {"dict": [[key, _plain(item, secrets)] for key, item in value.items()]}
    if isinstance(value, list | tuple | set | frozenset):
        items = [_plain(item, secrets) for item in value]
        return items if kind == "list" else {kind: items}
    return {"bytes": base64.b64encode(value).decode()} if isinstance(value, bytes) else value


def _restored(text: str, secrets: Sequence[str]) -> Any:
    def secret(found: re.Match[str]) -> str:
        return secrets[int(found[1])] if secrets else ""

    def restore(node: dict[str, Any]) -> Any:
        ((kind, items),) = node.items()
        if kind not in _RECORDS:
            return base64.b64decode(items) if kind == "bytes" else _COLLECTIONS[kind](items)
        if "url" in (fields := dict(items)):
            fields["url"] = re.sub(f"{_MARK}([0-9]+){_MARK}", secret, fields["url"])
        return getattr(sources, kind)(**fields)

    return json.loads(text, object_hook=restore)


def write(inputs: Inputs, stock: str, secrets: Sequence[str], storage: Storage, url: str) -> None:
    """`stock` changes with anything from which the layout was worked out."""
    rows = (
        {"source": number, "part": part, "file": json.dumps(_plain(file, ()), default=str)}
        for number, source in enumerate(inputs.sources)
        for part in ("files", "others")
        for file in getattr(source, part)
    )
    storage.remove(f"{url}/{SOURCES}")
    with (
        storage.publish(f"{url}/{FILES}") as file,
        pq.ParquetWriter(file, _SCHEMA, compression="zstd") as writer,
    ):
        while group := list(islice(rows, ROW_GROUP)):
            writer.write_table(pa.Table.from_pylist(group, _SCHEMA))
    bare = [dataclasses.replace(source, files=(), others=()) for source in inputs.sources]
    stored = [stock, _plain(dataclasses.replace(inputs, sources=bare), secrets)]
    storage.write(f"{url}/{SOURCES}", json.dumps(stored, default=str).encode())


def read(stock: str | None, secrets: Sequence[str], storage: Storage, url: str) -> Inputs | None:
    """None if there is none, or if it was worked out from another `stock`."""
    if not storage.exists(f"{url}/{SOURCES}"):
        return None
    made_from, inputs = _restored(storage.read(f"{url}/{SOURCES}").decode(), secrets)
    if stock not in (None, made_from):
        return None
    table = pq.ParquetFile(pa.BufferReader(storage.read(f"{url}/{FILES}")))
    rows = (row for batch in table.iter_batches(use_threads=False) for row in batch.to_pylist())
    for (number, part), own in groupby(rows, lambda row: (row["source"], row["part"])):
        files: Iterator[File] = (_restored(row["file"], ()) for row in own)
        found: Any = {part: Compact(files)}
        inputs.sources[number] = dataclasses.replace(inputs.sources[number], **found)
    return inputs
