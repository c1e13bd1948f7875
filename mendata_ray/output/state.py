"""The files under `state/`, from which any actor, or a whole run, picks up where it stopped.

    plan.json                   what the run is of; a resumed run must match it
    features/ID.npz             a piece's scan or captions, cuts, weights. Named by content
    features/seed.json          the seed, if it was drawn
    census.json                 samples per piece, classes, and which worker holds which pieces
    picked.npz                  the rows that a detector chose as the reference
    rounds/R/critic.npz         the critic after round R
    rounds/R/PIECE.npz          the edits of the samples selected in round R
    rounds/R.json               written last: makes round R count
    previous.json, memory/      a copy of what the previous run handed on
    known.npz                   the tests for the marks that it had found
    review.json                 a person's judgement; groups that they accept get one more round
    earlier.json                the manifest from before the latest review
    written/PIECE.parquet       the piece's rows of samples.parquet
    written/PIECE.json          written last: makes the piece's output count
    carried/NAME.json           the same for a load of files that belong to no one sample
    parts/PIECE-N               its share of an output file, until the shares are joined
    table/N.parquet             parts of samples.parquet, until they are joined

All are JSON, Parquet or plain arrays: nothing is pickled.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from mendata_ray.method.records import Aspect, Round
from mendata_ray.storage.doorway import AddArray, Storage, npz_writer


class StoredCensus(TypedDict):
    counts: list[int]  # of usable samples, by piece
    scans: list[str]  # names of the stored scans, by piece
    width: int  # of the features
    reference: int  # samples; they have the first rows
    classes: list[str]
    listed: list[str]
    folders: dict[str, str]  # by class
    shares: list[list[int]]  # each worker's load: the pieces that it holds
    tagged: bool  # images may have several labels, so none is judged by a class
    aspects: list[Aspect]  # in the order in which they are searched
    records: list[str]  # by piece, the names of what a text model made of its captions
    caption_form: tuple[int, bool]  # see `words.records`
    has_suppliers: bool
    old_rate: float  # the share of the images from the previous run that the search sees
    draw: str  # salts the choice of those, so that it differs from one delivery to the next
    spellings: dict[str, Any]  # by role: see annotations/spellings.py


@dataclass(frozen=True)
class State:
    storage: Storage
    output: str
    feature_cache: str | None = None

    def url(self, path: str) -> str:
        return f"{self.output}/state/{path}"

    def cached(self, name: str) -> str:
        return f"{self.feature_cache or self.url('features')}/{name}"

    def weights(self, extractor: str) -> str:
        return self.cached(f"extractor-{extractor}.npz")

    def critic(self, round: int) -> str:
        return self.url(f"rounds/{round}/critic.npz")

    def step(self, round: int, piece: int) -> str:
        return self.url(f"rounds/{round}/{piece}.npz")

    def round_record(self, round: int) -> str:
        return self.url(f"rounds/{round}.json")

    def rows(self, piece: int) -> str:
        return self.url(f"written/{piece}.parquet")

    def receipt(self, piece: int) -> str:
        return self.url(f"written/{piece}.json")

    def read_review(self) -> dict[str, Any]:
        url = self.url("review.json")
        return self.storage.read_json(url) if self.storage.exists(url) else {}

    def read_round(self, round: int) -> Round:
        return Round.from_json(self.storage.read_json(self.round_record(round)))

    def finished_rounds(self) -> list[Round]:
        rounds: list[Round] = []
        while self.storage.exists(self.round_record(len(rounds))):
            rounds.append(self.read_round(len(rounds)))
        return rounds

    @contextmanager
    def archive_writer(self, url: str) -> Iterator[AddArray]:
        """An .npz written one array at a time, so that no piece's δ need fit in memory."""
        with self.storage.publish(url) as file, npz_writer(file) as add:
            yield add

    @contextmanager
    def archive_reader(self, url: str) -> Iterator[Any]:
        with self.storage.open(url) as file, np.load(file, allow_pickle=False) as archive:
            yield archive


def pack(value: Any) -> np.ndarray:
    """JSON as an array, to sit beside others in an .npz."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def unpack(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())
