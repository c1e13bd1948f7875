"""The first pass over a piece: features and offsets are kept, pixels are not."""

import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.config import DataConfig
from mendata_ray.data.annotations.spellings import Survey
from mendata_ray.data.captions import captions_of, places_of
from mendata_ray.data.images import BadSample, decode, examine
from mendata_ray.data.inputs import format_1, format_2
from mendata_ray.data.labels import Classes, Label
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, digest, refuse
from mendata_ray.data.sources import Tags, fingerprint_of
from mendata_ray.data.state import pack, unpack
from mendata_ray.data.storage import Arrays
from mendata_ray.engine.actors.feeding import Feed, Outlet
from mendata_ray.engine.packing import Packed
from mendata_ray.engine.plan import Job
from mendata_ray.errors import InputError
from mendata_ray.method.views.backbones import resize

WORTH_A_THREAD = 2**14  # stored bytes; a smaller image decodes faster than a thread wakes
LOCATORS = {  # what is kept of each image, to find and recognise it again
    "position": np.int32,
    "offset": np.int64,
    "size": np.int64,
    "digest": np.uint64,
    "key_hash": np.uint32,
}


@dataclass
class Summary:
    """What the driver needs to know of a piece's scan."""

    name: str  # of the stored scan
    reused: bool
    count: int
    width: int  # of the features
    labels: Counter[Label]
    tags: Counter[Label]
    tagged: int  # samples that have tags in place of a label
    captioned: int
    caption_places: list[str]  # of its first sample, for a message
    survey: Survey
    remarks: dict[str, tuple[int, str]]  # skipped, ignored or flawed: how many, and one's key
    digests: np.ndarray  # of a reference's images and keys; empty for an untrusted piece
    key_hashes: np.ndarray


def scan_name(job: Job, piece: Piece, build: str | None, device: str = "cpu") -> str:
    """The same for any run that would get the same scan. Devices resize and round differently."""
    reading = job.config.data.without("on_error", "classes", "split", "max_inflation")
    source, layout = piece.source, piece.source.layout
    own = (layout.labels, layout.setting, layout.image, layout.splits, source.label)
    # With a field named, a reference may do without it, and so reads differently.
    role = source.role if layout.setting or layout.image else None
    if layout.reading == 1:
        files: Any = tuple(format_1.File(file.path, file.size, file.stem) for file in piece.files)
    elif layout.reading == 2:
        files = (tuple(map(format_2.as_it_was, piece.files)), own, role)
    else:  # less what only says where the files go
        unplaced = [file._replace(mark="", has_namesake=False) for file in piece.files]
        files = (unplaced, own, role, layout.columns, layout.split_column, source.partition)
    extent = (source.fingerprint, piece.start, piece.stop, files)
    maker = filter(None, [build, device != "cpu" and device])
    return f"scan-{fingerprint_of(extent, job.extractor_id, reading, *maker)}.npz"


def pixels_of(data: bytes, config: DataConfig) -> Tensor:
    return torch.from_numpy(decode(data, config.max_pixels).copy()).permute(2, 0, 1)


def _decoded(samples: Iterable[Sample], limit: int) -> Iterator[tuple[Sample, np.ndarray | None]]:
    """Each sample with its pixels. A worker with several CPUs decodes on all of them."""

    def look(sample: Sample) -> tuple[Sample, np.ndarray | None]:
        if sample.image is not None and sample.problem is None:
            try:
                pixels, sample.flaw = examine(sample.data, limit)
                return sample, pixels
            except BadSample as problem:
                sample.problem = str(problem)
        return sample, None

    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[tuple[Sample, np.ndarray | None]]] = deque()
        for sample in samples:
            if threads > 1 and (waiting or sum(map(len, sample.fields.values())) > WORTH_A_THREAD):
                waiting.append(pool.submit(look, sample))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            else:
                yield look(sample)
        yield from (future.result() for future in waiting)


def scan(piece: Piece, samples: Iterable[Sample], outlet: Outlet, job: Job) -> Arrays:
    config, feed = job.config.data, Feed(outlet)
    keys: list[str] = []
    labels: list[Label] = []
    problems: dict[int, str | None] = {}  # by position; None for a stray file
    flaws: list[tuple[int, str]] = []
    tags: list[tuple[int, Tags]] = []
    captions: list[tuple[int, tuple[str, ...]]] = []
    survey, places = Survey(), list[str]()
    rows: list[tuple[int, ...]] = []
    features: list[np.ndarray] = []

    def keep(batches: Iterable[np.ndarray]) -> None:
        for batch in batches:
            if not (finite := np.isfinite(batch).all(1)).all():
                key = keys[rows[sum(map(len, features)) + int(finite.argmin())][0]]
                raise InputError(
                    f"{piece.name}: the extractor gave NaN or infinity for sample `{key}`. "
                    "Check its weights."
                )
            features.append(Packed.of(batch, job.coarse).records if job.stores_packed else batch)

    for sample, image in _decoded(samples, config.max_pixels):
        if image is not None:
            key_hash = zlib.crc32(sample.key.encode(errors="surrogateescape"))
            data = sample.data
            rows.append((len(keys), sample.offset, len(data), digest(data), key_hash))
            flaws += [(len(keys), sample.flaw)] if sample.flaw else []
            tags += [(len(keys), sample.tags)] if sample.tags else []
            if texts := captions_of(sample, config.caption):
                captions.append((len(keys), texts))
            places = places_of(sample) if len(rows) == 1 else places
            survey.note(sample, piece.source.layout)
        elif sample.problem is not None and config.on_error == "stop":
            raise refuse(piece.name, sample.key, sample.problem)
        else:
            problems[len(keys)] = sample.problem
        keys.append(sample.key)
        labels.append(sample.label)
        keep(() if image is None else feed.add(image))
    keep(feed.finish())

    table = np.array(rows, list(LOCATORS.items()))
    arrays: Arrays = {name: table[name] for name in LOCATORS}
    arrays["features"] = np.concatenate(features) if features else np.zeros((0, 0), np.float32)
    notes: dict[str, Any] = {
        "keys": keys,
        "labels": labels,
        "problems": list(problems.items()),
        "flaws": flaws,
    }
    notes |= {"tags": tags, "survey": survey.to_json(), "captions": captions, "places": places}
    return arrays | {name: pack(value) for name, value in notes.items()}


def features_in(scan: Arrays) -> Packed | np.ndarray:
    return Packed(stored) if (stored := scan["features"]).dtype.names else stored


def noted(scan: Arrays, name: str) -> Any:
    """Its flaws, tags, captions or survey. The scans of earlier formats lack some."""
    return unpack(scan[name]) if name in scan else {}


def captions_in(scan: Arrays) -> list[list[str]]:
    """Of each image that was examined."""
    found = dict(noted(scan, "captions"))
    return [found.get(position, []) for position in scan["position"].tolist()]


def tags_in(scan: Arrays, classes: Classes) -> list[list[str]]:
    """Likewise. In a set of tags, a lone label is a tag too."""
    tags, labels = dict(noted(scan, "tags")), unpack(scan["labels"])
    own = (tags.get(position, [labels[position]]) for position in scan["position"].tolist())
    return [[classes.name(tag) for tag in some if tag is not None] for some in own]


def summarise(piece: Piece, name: str, reused: bool, arrays: Arrays, config: DataConfig) -> Summary:
    keys, labels, problems = (unpack(arrays[note]) for note in ("keys", "labels", "problems"))
    skipped = [(keys[position], problem) for position, problem in problems if problem]
    if skipped and config.on_error == "stop":
        raise refuse(piece.name, *skipped[0])
    remarks = {
        "skipped": [position for position, problem in problems if problem],
        "ignored": [position for position, problem in problems if not problem],
        "flawed": [position for position, _ in noted(arrays, "flaws")],
    }
    tags = noted(arrays, "tags")
    wanted = slice(None if piece.role == "reference" else 0)
    return Summary(
        name,
        reused,
        count=len(arrays["position"]),
        width=features_in(arrays).shape[1],
        labels=Counter(labels[position] for position in arrays["position"]),
        tags=Counter(tag for _, own in tags for tag in own),
        tagged=len(tags),
        captioned=len(noted(arrays, "captions")),
        caption_places=list(noted(arrays, "places")),
        survey=Survey.from_json(noted(arrays, "survey")),
        remarks={name: (len(own), keys[own[0]]) for name, own in remarks.items() if own},
        digests=arrays["digest"][wanted],
        key_hashes=arrays["key_hash"][wanted],
    )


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
