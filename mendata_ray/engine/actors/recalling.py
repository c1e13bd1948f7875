"""What a worker takes over from an earlier run: its features, and the marks that it found."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.engine.packing import Packed
from mendata_ray.engine.plan import Job
from mendata_ray.images.decoding import decode
from mendata_ray.method.evidence.known_marks import FEWEST_ORDINARY, KnownMark
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.views.base import View
from mendata_ray.method.views.extraction import extract
from mendata_ray.output import memory
from mendata_ray.output.folder import read_manifest
from mendata_ray.output.state import State, unpack
from mendata_ray.sets.samples.sources import Label, fingerprint_of
from mendata_ray.storage.doorway import Arrays

SAME = 0.8  # the share of its members from which a mark is one that was known already


def maker_of(job: Job, device: str) -> str:
    """The same for all scans in which one image gets the same features."""
    limit = job.config.data.max_pixels
    return fingerprint_of(job.extractor_id, job.build, device, job.stores_packed, limit)


class Scanned(NamedTuple):
    """What an earlier scan has of one image."""

    features: ndarray  # one row
    viewed: ndarray | None
    flaw: str | None
    surplus: Any
    label: Label


class EarlierScans:
    """They are found by the images' bytes, so files may have been moved or packed anew."""

    def __init__(self, job: Job, device: str) -> None:
        self.job, self.maker, self.storage = job, maker_of(job, device), job.state().storage
        self._opened = lru_cache(4)(self._open)

    @cached_property
    def _index(self) -> tuple[list[str], ndarray, ndarray]:
        """The scans' URLs, their digests in order, and for each of those its scan and its row."""
        url = self.job.config.previous or ""
        manifest, urls = read_manifest(self.storage, url), list[str]()
        digests, places = [np.zeros(0, np.uint64)], [np.zeros((0, 2), np.int32)]
        state = State(self.storage, url, manifest and manifest["config"]["engine"]["feature_cache"])
        has_state = self.storage.exists(census := state.url("census.json"))
        for scan in map(state.cached, self.storage.read_json(census)["scans"] if has_state else ()):
            is_there = self.storage.exists(scan)
            head = self.storage.read_arrays(scan, ("digest", "maker")) if is_there else {}
            if "maker" in head and unpack(head["maker"]) == self.maker:
                rows = np.arange(len(head["digest"]), dtype=np.int32)
                digests.append(head["digest"])
                places.append(np.stack([np.full_like(rows, len(urls)), rows], 1))
                urls.append(scan)
        order = np.concatenate(digests).argsort(kind="stable")
        return urls, np.concatenate(digests)[order], np.concatenate(places)[order]

    def _open(self, url: str) -> dict[str, Any]:
        arrays = self.storage.read_arrays(url)
        notes = {name: dict(unpack(arrays[name])) for name in ("flaws", "surplus")}
        faces = dict(zip(arrays["viewed_rows"].tolist(), arrays["viewed"], strict=True))
        return arrays | notes | {"labels": unpack(arrays["labels"]), "viewed": faces}

    def find(self, digest: int) -> Scanned | None:
        urls, digests, places = self._index
        at = digests.searchsorted(np.uint64(digest))
        if at == len(digests) or digests[at] != np.uint64(digest):
            return None
        number, row = places[at].tolist()
        scan = self._opened(urls[number])
        position = int(scan["position"][row])
        notes = (scan[name].get(position) for name in ("flaws", "surplus"))
        features, viewed = scan["features"][row].copy(), scan["viewed"].get(row)
        return Scanned(features, viewed, next(notes), next(notes), scan["labels"][position])


def learn_marks(job: Job, view: View, device: torch.device) -> Arrays:
    """A test for each remembered group that has a mark, unless an earlier test finds that too."""
    examples, previous = memory.earlier_examples(job.state()), memory.previous_in(job.state())
    features, rows = _features(job, view, device, examples), np.arange(len(examples))
    labels = np.unique([x.label or "" for x in examples], return_inverse=True)[1].astype(np.int32)
    samples, groups = Samples(rows, rows, features, labels, rows < 0), [x.group for x in examples]
    is_member = np.array([example.is_member for example in examples], bool)
    is_common = np.array([group is None for group in groups], bool)
    marks: dict[int, KnownMark] = {}
    for number, group in enumerate(previous["groups"] if previous else ()):
        is_own = np.array([name == group["id"] for name in groups], bool)
        members, is_ordinary = features[is_own & is_member], is_common | (is_own & ~is_member)
        if not group["has_mark"] or not len(members) or is_ordinary.sum() < FEWEST_ORDINARY:
            continue
        nowhere = np.zeros(len(members), bool)
        if all(mark.borne(members, nowhere).mean() < SAME for mark in marks.values()):
            ordinary = samples[is_ordinary]
            marks[number] = KnownMark.learnt(members, ordinary, is_own[is_ordinary], job.layout)
    return {
        "groups": np.array(list(marks), np.int32),
        "directions": np.array([mark.directions for mark in marks.values()]),
        "bars": np.array([mark.bars for mark in marks.values()]),
    }


def _features(
    job: Job, view: View, device: torch.device, examples: Sequence[memory.Example]
) -> ndarray:
    def batches() -> Iterator[ndarray]:
        for start in range(0, len(examples), 32):
            files = (example.image for example in examples[start : start + 32])
            images = (torch.tensor(decode(x, job.config.data.max_pixels)) for x in files)
            yield extract(view, [x.permute(2, 0, 1)[None] for x in images], device).numpy()

    found = np.concatenate([*batches()]) if examples else np.zeros((0, 0), np.float32)
    return Packed.of(found, job.coarse)[:] if job.coarse and examples else found
