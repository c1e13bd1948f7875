"""Writing a piece's samples to the output, as a shard or as loose files."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from urllib.parse import quote

from mendata_ray.data import tar
from mendata_ray.data.images import is_image_name
from mendata_ray.data.labels import Classes
from mendata_ray.data.pieces import Piece
from mendata_ray.data.reader import Sample
from mendata_ray.data.storage import Storage

Record = dict[str, Any]  # path under the output folder, bytes, sha256, samples


def with_png(sample: Sample, png: bytes) -> Sample:
    """The sample with a new image, under a field name that is true to its content."""
    name = old = sample.image or ""
    if is_image_name(old):
        name = old[: old.rfind(".") + 1] + "png"
        if name != old and any(other.lower() == name for other in sample.fields.keys() - {old}):
            name = f"{old}.png"
    fields = {name if field == old else field: data for field, data in sample.fields.items()}
    return replace(sample, fields=fields | {name: png}, image=name)


def shard_path(piece: Piece) -> str:
    """Numbered across the run, since input shards in different folders may share a name."""
    return f"data/{piece.index:06d}-{piece.role}.tar"


def write_shard(
    storage: Storage, output: str, piece: Piece, samples: Iterable[Sample], classes: Classes
) -> list[Record]:
    numbers = {name: number for number, name in enumerate(classes.numbering())}
    numbered = all(map(str.isdigit, numbers))  # else a folder called 7 is a name like any other
    path, checksum, count = shard_path(piece), hashlib.sha256(), 0
    with storage.publish(f"{output}/{path}") as file:
        for sample in samples:
            fields = sample.fields
            if piece.files and sample.label is not None:
                own = isinstance(sample.label, int) and (
                    numbered or sample.label < len(classes.listed)
                )
                number = sample.label if own else numbers[classes.name(sample.label)]
                fields = fields | {"cls": str(number).encode()}
            for field, data in fields.items():
                entry = tar.entry(f"{sample.key}.{field}" if field else sample.key, data)
                checksum.update(entry)
                file.write(entry)
            count += 1
        checksum.update(tar.END)
        file.write(tar.END)
        size = file.tell()
    if not count:  # an empty shard makes loaders complain
        storage.remove(f"{output}/{path}")
        return []
    return [{"path": path, "bytes": size, "sha256": checksum.hexdigest(), "samples": count}]


def write_files(
    storage: Storage, output: str, piece: Piece, samples: Iterable[Sample], classes: Classes
) -> list[Record]:
    records = []
    for position, sample in enumerate(samples):
        for field, data in sample.fields.items():
            if piece.files:
                file = piece.files[sample.offset]
                suffix = file.path.rpartition(".")[2]
                path = f"{file.stem}.{suffix if suffix.lower() == field else field}"
            else:
                # Keys may repeat, and neither they nor labels can be trusted as paths.
                name = f"{piece.index:06d}-{position:07d}-{_safe(sample.key)}.{_safe(field)}"
                path = (
                    name if sample.label is None else f"{_safe(classes.name(sample.label))}/{name}"
                )
            storage.write(f"{output}/data/{path}", data)
            checksum, count = hashlib.sha256(data).hexdigest(), int(field == sample.image)
            records.append(
                {"path": f"data/{path}", "bytes": len(data), "sha256": checksum, "samples": count}
            )
    return records


def _safe(text: str) -> str:
    """One short path component that cannot be hidden or point elsewhere."""
    name = "".join(
        c if c.isalnum() or c in " ,()" else quote(c, safe="", errors="surrogateescape")
        for c in text
    )
    name = "%2E" + name[1:] if name.startswith(".") else name
    if len(name.encode()) <= 100:
        return name
    start = name.encode()[:80].decode(errors="ignore")
    return f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"
