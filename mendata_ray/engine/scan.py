"""The first pass over a piece: features and offsets are kept, pixels are not."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mendata_ray.config import DataConfig
from mendata_ray.data.images import BadSample, decode
from mendata_ray.data.labels import Label
from mendata_ray.data.pieces import Piece
from mendata_ray.data.reader import Sample, digest
from mendata_ray.data.sources import fingerprint_of
from mendata_ray.data.state import pack, unpack
from mendata_ray.data.storage import Arrays
from mendata_ray.engine.plan import Job
from mendata_ray.errors import InputError
from mendata_ray.method.backbones import resize
from mendata_ray.method.extractor import Extractor, Views, extract_views
from mendata_ray.method.training import to_bytes

BATCH_IMAGES = 512
BATCH_BYTES = 2**23  # stored; bounds memory when images are large
_COLUMNS = {
    "position": np.int32,
    "offset": np.int64,
    "size": np.int64,
    "digest": np.uint64,
    "key_hash": np.uint32,
}


def scan_name(job: Job, piece: Piece) -> str:
    """The same for any run that would get the same scan."""
    reading = job.config.data.model_dump(exclude={"on_error", "classes"})
    extent = (piece.fingerprint, piece.start, piece.stop, piece.files)
    return f"scan-{fingerprint_of(extent, job.extractor_id, reading)}.npz"


def pixels_of(data: bytes, config: DataConfig) -> Tensor:
    return torch.from_numpy(decode(data, config.max_pixels)).permute(2, 0, 1)


def refuse(piece: Piece, key: str, problem: str) -> InputError:
    return InputError(
        f"{piece.name}: sample `{key}` cannot be used: {problem}. "
        "Repair it, or set `data.on_error=skip` to leave such samples out and list them."
    )


def _batches(samples: Iterable[Sample]) -> Iterator[list[Sample]]:
    batch, size = [], 0
    for sample in samples:
        batch.append(sample)
        size += sum(map(len, sample.fields.values()))
        if len(batch) == BATCH_IMAGES or size >= BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def scan(
    piece: Piece,
    samples: Iterable[Sample],
    extractor: Extractor,
    device: torch.device,
    config: DataConfig,
) -> Arrays:
    def look(sample: Sample) -> Views | None:
        if sample.image is not None and sample.problem is None:
            try:
                return extractor.view(pixels_of(sample.data, config)[None])
            except BadSample as problem:
                sample.problem = str(problem)
        return None

    keys: list[str] = []
    labels: list[Label] = []
    problems: dict[int, str | None] = {}  # by position; None for a stray file
    rows, features = [], []
    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool, torch.no_grad():

        def looks(batch: list[Sample]) -> Iterable[Views | None]:
            if threads == 1:
                return map(look, batch)
            parts = [batch[i : i + 16] for i in range(0, len(batch), 16)]
            return chain.from_iterable(pool.map(lambda part: list(map(look, part)), parts))

        for batch in _batches(samples):
            views = []
            for sample, view in zip(batch, looks(batch), strict=True):
                if view is not None:
                    views.append(view)
                    key_hash = zlib.crc32(sample.key.encode(errors="surrogateescape"))
                    data = sample.data
                    rows.append((len(keys), sample.offset, len(data), digest(data), key_hash))
                elif sample.problem is not None and config.on_error == "stop":
                    raise refuse(piece, sample.key, sample.problem)
                else:
                    problems[len(keys)] = sample.problem
                keys.append(sample.key)
                labels.append(sample.label)
            if views:
                features.append(extract_views(extractor, views, device).numpy())

    table = np.array(rows, list(_COLUMNS.items()))
    arrays: Arrays = {name: table[name] for name in _COLUMNS}
    arrays["features"] = np.concatenate(features) if features else np.zeros((0, 0), np.float32)
    if not (finite := np.isfinite(arrays["features"]).all(1)).all():
        raise InputError(
            f"{piece.name}: the extractor gave NaN or infinity for sample "
            f"`{keys[arrays['position'][finite.argmin()]]}`. Check its weights."
        )
    notes = {"keys": keys, "labels": labels, "problems": list(problems.items())}
    return arrays | {name: pack(value) for name, value in notes.items()}


def summarise(piece: Piece, arrays: Arrays, config: DataConfig) -> dict[str, Any]:
    """What the driver needs to know of a scan."""
    keys, labels, problems = (unpack(arrays[name]) for name in ("keys", "labels", "problems"))
    skipped = [(keys[position], problem) for position, problem in problems if problem]
    if skipped and config.on_error == "stop":
        raise refuse(piece, *skipped[0])
    return {
        "count": len(arrays["position"]),
        "width": arrays["features"].shape[1],
        "labels": list(Counter(labels[position] for position in arrays["position"]).items()),
        "skipped": len(skipped),
        "ignored": len(problems) - len(skipped),
        "digests": arrays["digest"] if piece.role == "reference" else None,
        "key_hashes": arrays["key_hash"] if piece.role == "reference" else None,
    }


def thumbnails(
    piece: Piece, samples: Iterable[Sample], side: int, config: DataConfig
) -> list[tuple[Tensor, Label]]:
    """The labelled images at one size, to train on. Reporting bad ones is left to the scan."""
    found: list[tuple[Tensor, Label]] = []
    for sample in samples:
        if sample.image and not sample.problem and sample.label is not None:
            with suppress(BadSample):
                image = resize(pixels_of(sample.data, config)[None], side)[0]
                found.append((to_bytes(image), sample.label))
    return found
