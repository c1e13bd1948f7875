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
from mendata_ray.engine.actors.recalling import EarlierScans, Scanned
from mendata_ray.engine.packing import Packed
from mendata_ray.engine.plan import Job
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import BadSample, decode, open_image
from mendata_ray.images.surplus import Surplus, surplus_of
from mendata_ray.method.views.backbones import resize
from mendata_ray.output.state import pack, unpack
from mendata_ray.sets.annotations.captions import captions_of, is_phrase, places_of
from mendata_ray.sets.annotations.origins import path_of, supplier_of, value_in
from mendata_ray.sets.annotations.spellings import Survey
from mendata_ray.sets.annotations.unexamined import may_execute, undecided
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.samples.labels import Classes, Label
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, changed_since_scan, digest, refuse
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
    recalled: int  # images whose features came from the previous run
    old: int  # those of them that have the same label as they had there
    suppliers: set[str]  # of those that the review names, the ones that sent any of it
    supplied: int  # samples whose supplier is known
    keyed: int  # samples that have an id where `data.key` says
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
    digest: int
    faces: tuple[
        np.ndarray, np.ndarray | None
    ]  # its pixels as stored, and as viewed if they differ
    flaw: str | None
    surplus: Surplus | None
    earlier: Scanned | None = None  # then `faces` are features already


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
    reading = (labels, layout.image, role, job.config.data.as_read(), job.config.previous)
    return f"scan-{fingerprint_of(extent, reading, job.extractor_id, job.build, device)}.npz"


def pixels_of(data: bytes, config: DataConfig) -> Tensor:
    return torch.from_numpy(decode(data, config.max_pixels).copy()).permute(2, 0, 1)


def scanned_files(
    containers: Containers, piece: Piece, stored: Arrays, at: np.ndarray
) -> Iterator[bytes]:
    """The images of these rows of a scan, whose offsets ascend. A changed one stops the run."""
    offsets, sizes = stored["offset"][at].tolist(), stored["size"][at].tolist()
    files = containers[piece.source.container].images(piece, offsets, sizes)
    for data, scanned in zip(files, stored["digest"][at], strict=True):
        if digest(data) != scanned:
            raise changed_since_scan(piece)
        yield data


def _decoded(
    samples: Iterable[Sample], limit: int, earlier: EarlierScans | None
) -> Iterator[tuple[Sample, _Seen | None]]:
    """Each sample with its pixels. A worker with several CPUs decodes on all of them."""

    def look(sample: Sample) -> tuple[Sample, _Seen | None]:
        if sample.image is None or sample.problem is not None:
            return sample, None
        own = digest(sample.data)
        if earlier and (old := earlier.find(own)):
            return sample, _Seen(own, (old.features, old.viewed), old.flaw, old.surplus, old)
        try:
            plain = (image := open_image(sample.data, limit)).plain()
            faces = plain, image.viewed(plain)
            return sample, _Seen(own, faces, image.flaw, surplus_of(image, plain))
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


def scan(
    piece: Piece, samples: Iterable[Sample], outlet: Outlet, job: Job, earlier: EarlierScans
) -> Arrays:
    config, feed = job.config.data, Feed(outlet)
    origins: dict[str, list[str | None]] = {"paths": [], "suppliers": [], "ids": []}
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
    recalled: dict[tuple[int, bool], np.ndarray] = {}  # features, by what `fed` would have had
    old: list[int] = []  # rows that the previous run had under the same label

    def keep(batches: Iterable[np.ndarray]) -> None:
        for batch in batches:
            if not (finite := np.isfinite(batch).all(1)).all():
                row, _ = fed[sum(map(len, features)) + int(finite.argmin())]
                raise InputError(
                    f"{piece.name}: the extractor gave NaN or infinity for sample "
                    f"`{keys[rows[row][0]]}`. Check its weights."
                )
            features.append(Packed.of(batch, job.coarse).records if job.stores_packed else batch)

    decoded = _decoded(samples, config.max_pixels, earlier if job.config.previous else None)
    for position, (sample, seen) in enumerate(decoded):
        keys.append(sample.key)
        origins["paths"].append(path_of(sample, piece))
        origins["suppliers"].append(supplier_of(sample, piece, config.supplier))
        origins["ids"].append(config.key and value_in(sample, config.key))
        labels.append(sample.label)
        if sample.problem is None:
            executed = dict.fromkeys(filter(may_execute, sample.fields), sample.key) | executed
        if seen is None:
            if sample.problem is not None and config.on_error == "stop":
                raise refuse(piece.name, sample.key, sample.problem)
            problems[position] = sample.problem
            continue
        key_hash = zlib.crc32(sample.key.encode(errors="surrogateescape"))
        rows.append((position, sample.offset, len(sample.data), seen.digest, key_hash))
        found = (seen.flaw, seen.surplus, sample.tags, captions_of(sample, config.caption))
        for own, note in zip(notes.values(), found, strict=True):
            own += [(position, note)] if note else []
        places = places_of(sample) if len(rows) == 1 else places
        survey.note(sample, piece.source.layout)
        if seen.earlier and seen.earlier.label == sample.label:
            old.append(len(rows) - 1)
        for as_viewed, face in zip((False, True), seen.faces, strict=True):
            if face is not None and seen.earlier:
                recalled[len(rows) - 1, as_viewed] = face
            elif face is not None:
                fed.append((len(rows) - 1, as_viewed))
                keep(feed.add(face))
    keep(feed.finish())

    table = np.array(rows, list(LOCATORS.items()))
    arrays: Arrays = {name: table[name] for name in LOCATORS}
    owners = np.array([*fed, *recalled], int).reshape(-1, 2)
    if recalled:
        features.append(np.array(list(recalled.values())))
    both = _joined(features)
    stored, viewed = (np.flatnonzero(owners[:, 1] == face) for face in (0, 1))
    arrays |= {"features": both[stored[owners[stored, 0].argsort()]], "viewed": both[viewed]}
    arrays |= {"viewed_rows": owners[viewed, 0], "old_rows": np.array(old, np.int32)}
    listed = {"keys": keys, "labels": labels, "problems": list(problems.items()), "places": places}
    listed |= {"survey": survey.to_json(), "executed": list(executed.items())}
    listed |= {"maker": earlier.maker, "recalled": sum(not viewed for _, viewed in recalled)}
    return arrays | {name: pack(value) for name, value in (notes | origins | listed).items()}


def _joined(batches: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(batches) if batches else np.zeros((0, 0), np.float32)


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
    review, suppliers = job.config.review, noted(arrays, "suppliers")
    wanted = slice(None if piece.role == "reference" else 0)
    return Summary(
        name,
        reused,
        recalled=noted(arrays, "recalled") or 0,
        old=len(arrays.get("old_rows", ())),
        suppliers={*review.drop_suppliers, *review.keep_suppliers}.intersection(suppliers),
        supplied=sum(map(bool, suppliers)),
        keyed=sum(map(bool, noted(arrays, "ids"))),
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
