"""Loose image files, in a folder for each class."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

from mendata_ray.data.containers.base import Container
from mendata_ray.data.images import BadSample
from mendata_ray.data.labels import Classes, as_label
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample
from mendata_ray.data.sources import File
from mendata_ray.data.storage import is_local
from mendata_ray.manifest import Record

PARALLEL_FETCHES = 16  # in an object store the cost of a small file is latency, not bandwidth


class Folder(Container):
    def samples(self, piece: Piece) -> Iterator[Sample]:
        return self._loose(piece, range(len(piece.files)))

    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        return (b"".join(sample.fields.values()) for sample in self._loose(piece, offsets))

    def _loose(self, piece: Piece, positions: Sequence[int]) -> Iterator[Sample]:
        def load(position: int) -> Sample:
            return self._loose_sample(piece.url, piece.files[position], position)

        if is_local(piece.url):
            yield from map(load, positions)
            return
        with ThreadPoolExecutor(PARALLEL_FETCHES) as pool:
            for start in range(0, len(positions), 4 * PARALLEL_FETCHES):
                yield from pool.map(load, positions[start : start + 4 * PARALLEL_FETCHES])

    def _loose_sample(self, folder: str, file: File, position: int) -> Sample:
        parent, slash, base = file.stem.rpartition("/")
        extension = file.path.rpartition(".")[2].lower()
        # In a shard the key ends at the first dot, so a dot in the file's name is escaped.
        sample = Sample(parent + slash + base.replace(".", "%2E"), image=extension, offset=position)
        if self.config.label != "none":
            sample.label = as_label(parent.partition("/")[0])
        try:
            self.check_size(file.path, file.size)
            sample.fields[extension] = self.storage.read(f"{folder}/{file.path}")
        except BadSample as problem:
            sample.problem = str(problem)
        return sample

    def write(
        self, output: str, piece: Piece, samples: Iterable[Sample], classes: Classes
    ) -> list[Record]:
        records: list[Record] = []
        for position, sample in enumerate(samples):
            for field, data in sample.fields.items():
                if piece.files:
                    file = piece.files[sample.offset]
                    suffix = file.path.rpartition(".")[2]
                    stem = (
                        _moved(file.stem, sample, piece, classes)
                        if sample.relabelled
                        else file.stem
                    )
                    path = f"{stem}.{suffix if suffix.lower() == field else field}"
                else:
                    # Keys may repeat, and neither they nor labels can be trusted as paths.
                    name = f"{piece.index:06d}-{position:07d}-{_safe(sample.key)}.{_safe(field)}"
                    path = (
                        name
                        if sample.label is None
                        else f"{_safe(classes.name(sample.label))}/{name}"
                    )
                self.storage.write(f"{output}/data/{path}", data)
                checksum, count = hashlib.sha256(data).hexdigest(), int(field == sample.image)
                records.append(
                    {
                        "path": f"data/{path}",
                        "bytes": len(data),
                        "sha256": checksum,
                        "samples": count,
                    }
                )
        return records


def _moved(stem: str, sample: Sample, piece: Piece, classes: Classes) -> str:
    """A relabelled file's place in its new class's folder, where its own name may be taken."""
    name = classes.name(sample.label)
    folder = classes.folders.get(name) or _safe(name)
    return f"{folder}/{stem.partition('/')[2]}~{piece.index}-{sample.offset}"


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
