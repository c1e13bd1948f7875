"""The first pass over a piece: features and offsets are kept, pixels are not."""

import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.config import DataConfig
from mendata_ray.engine.actors.feeding import Feed, Outlet
from mendata_ray.engine.packing import Packed
from mendata_ray.engine.plan import Job
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample, decode, open_image
from mendata_ray.images.surplus import Surplus, surplus_of
from mendata_ray.method.views.backbones import resize
from mendata_ray.output.state import pack, unpack
from mendata_ray.sets.annotations.captions import captions_of, is_phrase, places_of
from mendata_ray.sets.annotations.spellings import Survey
from mendata_ray.sets.annotations.unexamined import may_execute, undecided
from mendata_ray.sets.samples.labels import Classes, Label
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, digest, refuse
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.storage.doorway import Arrays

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
    phrased: int  # samples with a caption of several words
    two_faced: int  # images that viewers show otherwise than they are stored
    caption_places: list[str]  # of its first sample, for a message
    survey: Survey
    remarks: dict[str, tuple[int, str]]  # by what is odd of some samples: how many, and one's key
    digests: np.ndarray  # of a reference's images and keys; empty for an untrusted piece
    key_hashes: np.ndarray


class _Seen(NamedTuple):
    plain: np.ndarray
    viewed: np.ndarray | None
    flaw: str | None
    surplus: Surplus | None


def scan_name(job: Job, piece: Piece, device: str = "cpu") -> str:
    """The same for any run that would get the same scan. Devices resize and round differently."""
    source, layout = piece.source, piece.source.layout
    # With a field named, a reference may do without it, and so reads differently.
    role = source.role if layout.setting or layout.image else None
    labels = (layout.labels, layout.setting, layout.columns, source.label, source.partition)
    files = [
        file._replace(mark="", has_namesake=False) for file in piece.files
    ]  # less their places
    extent = (
        source.fingerprint,
        piece.start,
        piece.stop,
        files,
        layout.split_column,
        layout.splits,
    )
    reading = (labels, layout.image, role, job.config.data.as_read())
    return f"scan-{fingerprint_of(extent, reading, job.extractor_id, job.build, device)}.npz"


def pixels_of(data: bytes, config: DataConfig) -> Tensor:
    return torch.from_numpy(decode(data, config.max_pixels).copy()).permute(2, 0, 1)


def _decoded(samples: Iterable[Sample], limit: int) -> Iterator[tuple[Sample, _Seen | None]]:
    """Each sample with its pixels. A worker with several CPUs decodes on all of them."""

    def look(sample: Sample) -> tuple[Sample, _Seen | None]:
        if sample.image is not None and sample.problem is None:
            try:
                plain = (image := open_image(sample.data, limit)).plain()
                viewed = image.viewed(plain)
                return sample, _Seen(plain, viewed, image.flaw, surplus_of(image, plain))
            except BadSample as problem:
                sample.problem = str(problem)
        return sample, None

    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[tuple[Sample, _Seen | None]]] = deque()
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
    # Each of these has the position of a sample, and what is noted of it.
    notes: dict[str, list[Any]] = {name: [] for name in ("flaws", "surplus", "tags", "captions")}
    executed: dict[str, str] = {}  # such fields, each with the key of a sample that has it
    survey, places = Survey(), list[str]()
    rows: list[tuple[int, ...]] = []
    fed: list[tuple[int, bool]] = []  # for each picture: its row, and whether it is as viewed
    features: list[np.ndarray] = []

    def keep(batches: Iterable[np.ndarray]) -> None:
        for batch in batches:
            if not (finite := np.isfinite(batch).all(1)).all():
                row, _ = fed[sum(map(len, features)) + int(finite.argmin())]
                raise InputError(
                    f"{piece.name}: the extractor gave NaN or infinity for sample "
                    f"`{keys[rows[row][0]]}`. Check its weights."
                )
            features.append(Packed.of(batch, job.coarse).records if job.stores_packed else batch)

    for position, (sample, seen) in enumerate(_decoded(samples, config.max_pixels)):
        keys.append(sample.key)
        labels.append(sample.label)
        if sample.problem is None:
            executed = dict.fromkeys(filter(may_execute, sample.fields), sample.key) | executed
        if seen is None:
            if sample.problem is not None and config.on_error == "stop":
                raise refuse(piece.name, sample.key, sample.problem)
            problems[position] = sample.problem
            continue
        key_hash = zlib.crc32(sample.key.encode(errors="surrogateescape"))
        rows.append((position, sample.offset, len(sample.data), digest(sample.data), key_hash))
        found = (seen.flaw, seen.surplus, sample.tags, captions_of(sample, config.caption))
        for own, note in zip(notes.values(), found, strict=True):
            own += [(position, note)] if note else []
        places = places_of(sample) if len(rows) == 1 else places
        survey.note(sample, piece.source.layout)
        for as_viewed, pixels in ((False, seen.plain), (True, seen.viewed)):
            if pixels is not None:
                fed.append((len(rows) - 1, as_viewed))
                keep(feed.add(pixels))
    keep(feed.finish())

    table, owners = np.array(rows, list(LOCATORS.items())), np.array(fed, int).reshape(-1, 2)
    arrays: Arrays = {name: table[name] for name in LOCATORS}
    both = np.concatenate(features) if features else np.zeros((0, 0), np.float32)
    is_viewed = owners[:, 1] == 1
    arrays |= {"features": both[~is_viewed], "viewed": both[is_viewed]}
    arrays["viewed_rows"] = owners[is_viewed, 0]
    listed = {"keys": keys, "labels": labels, "problems": list(problems.items()), "places": places}
    listed |= {"survey": survey.to_json(), "executed": list(executed.items())}
    return arrays | {name: pack(value) for name, value in (notes | listed).items()}


def is_scan_of(piece: Piece, samples: Iterable[Sample], arrays: Arrays) -> bool:
    """Whether these are the very images and labels, in the same order."""
    digests = dict(zip(arrays["position"].tolist(), arrays["digest"].tolist(), strict=True))
    labels, count = unpack(arrays["labels"]), 0
    for count, sample in enumerate(samples, 1):
        if (wanted := digests.get(count - 1)) is not None:
            is_usable = sample.image is not None and sample.problem is None
            if not is_usable or (digest(sample.data), sample.label) != (wanted, labels[count - 1]):
                return False
    return count == len(labels)


def features_in(scan: Arrays) -> Packed | np.ndarray:
    return Packed(stored) if (stored := scan["features"]).dtype.names else stored


def noted(scan: Arrays, name: str) -> Any:
    """One of its notes. Nothing, if it was made before there was such a note."""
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


def summarise(piece: Piece, name: str, reused: bool, arrays: Arrays, job: Job) -> Summary:
    config, executed = job.config.data, dict(noted(arrays, "executed"))
    for field in undecided(executed, config) if job.mode == "purify" else ():
        raise InputError(
            f"{piece.name}: sample `{executed[field]}` has the field `{field}`. Loaders unpickle "
            f"that, which runs its supplier's code. Set `data.drop_fields={field}` to leave it "
            f"out, or `data.keep_fields={field}` if you trust it."
        )
    keys, labels, problems = (unpack(arrays[note]) for note in ("keys", "labels", "problems"))
    skipped = [(keys[position], problem) for position, problem in problems if problem]
    if skipped and config.on_error == "stop":
        raise refuse(piece.name, *skipped[0])
    remarks = {
        "skipped": [position for position, problem in problems if problem],
        "ignored": [position for position, problem in problems if not problem],
        "flawed": [position for position, _ in noted(arrays, "flaws")],
    }
    for position, kind in noted(arrays, "surplus"):
        remarks.setdefault(kind, []).append(position)
    tags, captions = noted(arrays, "tags"), noted(arrays, "captions")
    wanted = slice(None if piece.role == "reference" else 0)
    return Summary(
        name,
        reused,
        count=len(arrays["position"]),
        width=features_in(arrays).shape[1],
        labels=Counter(labels[position] for position in arrays["position"]),
        tags=Counter(tag for _, own in tags for tag in own),
        tagged=len(tags),
        captioned=len(captions),
        phrased=sum(any(map(is_phrase, own)) for _, own in captions),
        two_faced=len(arrays.get("viewed_rows", ())),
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
