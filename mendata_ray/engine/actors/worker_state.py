"""What a worker holds between rounds, rebuilt from `state/` whenever it is missing or behind."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.engine import review
from mendata_ray.engine.actors.overruling import Overruling
from mendata_ray.engine.actors.scan import LOCATORS, captions_in, tags_in
from mendata_ray.engine.packing import Packed, record_of
from mendata_ray.engine.plan import Job
from mendata_ray.engine.remembering import known_marks
from mendata_ray.method.claims.words import records, tag_id, words_of
from mendata_ray.method.paper.detectors import random_share
from mendata_ray.method.records import NO_LABEL, Aspect, Claims, group_ids
from mendata_ray.method.remedies.base import FATES, Fate
from mendata_ray.method.samples.table import UNTOUCHED, Table, supplier_id, uniform
from mendata_ray.output import sample_table
from mendata_ray.output.state import StoredCensus, unpack
from mendata_ray.sets.samples.labels import UNLABELLED, Classes
from mendata_ray.storage import scratch
from mendata_ray.storage.doorway import Arrays
from mendata_ray.version import FORMAT

_CLAIMED = ("position", "labels", "tags", "captions")  # of a scan
PERTURBED = FATES.index("perturbed")


class Copies(NamedTuple):
    """A piece's images that are in the reference too."""

    piece: int
    key: str  # of one of them
    images: int
    with_same_key: int
    digests: list[int]  # each once


class WorkerState:
    """One worker's pieces as they stand after `round` rounds. Pixels and δ stay in storage."""

    def __init__(self, job: Job, worker: int) -> None:
        self.job, self.state, self.round = job, job.state(), 0
        census: StoredCensus = self.state.storage.read_json(self.state.url("census.json"))
        self.classes = Classes(census["classes"], census["listed"], census["folders"])
        self.spellings, self.aspects = census["spellings"], [Aspect(*x) for x in census["aspects"]]
        self.aspect = Aspect("classes")  # in which the table now is
        self._aspects_left, self._rounds_as_viewed = iter(self.aspects), set[int]()
        self._claims: dict[Claims, ndarray] = {}  # records, by their kind
        # Of images that viewers show otherwise: rows, and the features that the table has not.
        self._other_faces: list[tuple[ndarray, ndarray]] = []
        self.spans: dict[int, slice] = {}  # by piece: its rows of the table
        self.scans: dict[int, str] = {}
        self.stored: dict[str, ndarray] = {}  # by row: where the image is, and its digest
        self.table = self._load(census, census["shares"][worker])
        self._awaits_reference = not job.trusted
        self.first_selected = np.full_like(self.table.touched, UNTOUCHED)
        self.fates = np.zeros(len(self.table), np.int8)  # positions in FATES
        self.new_labels = np.full(len(self.table), NO_LABEL, np.int32)
        self.findings = np.zeros(len(self.table), np.int32)  # 0 for none
        self.suspected = np.zeros(len(self.table), np.int32)  # a group that was left alone
        self.decided_by = np.zeros(len(self.table), np.int8)  # positions in DECIDERS
        self.ids: list[str] | None = None  # of the groups by number, once the rounds are over
        self.energy = np.zeros(len(self.table.rows), np.float32)  # ‖δ‖², pixels in [0, 1]
        self._take_next_aspect()

    def _load(self, census: StoredCensus, pieces: list[int]) -> Table:
        numbers = {name: number for number, name in enumerate(self.classes.names)}
        first_rows = np.cumsum([0, *census["counts"]])
        total, filled = sum(census["counts"][piece] for piece in pieces), 0
        width, coarse = census["width"] * (not self.job.is_inherited), self.job.coarse
        features: Any = (
            Packed(scratch.empty((total,), record_of(width, coarse)))
            if coarse and width
            else scratch.empty((total, width), np.float32)
        )
        rows, labels = scratch.empty((total,), np.int64), scratch.empty((total,), np.int32)
        suppliers = scratch.empty((total,), np.int64) if census["has_suppliers"] else None
        is_old = np.zeros(total, bool)
        self.stored = {name: scratch.empty((total,), kind) for name, kind in LOCATORS.items()}
        for kind in {aspect.claims for aspect in self.aspects} - {"classes"} if width else ():
            blank = records([], *census["caption_form"]) if kind == "captions" else records([])
            self._claims[kind] = scratch.empty((total,), blank.dtype)
        for piece in pieces:
            self.scans[piece] = self.state.cached(census["scans"][piece])
            arrays = self.state.storage.read_arrays(self.scans[piece])
            span = self.spans[piece] = slice(filled, filled + census["counts"][piece])
            filled, found = span.stop, unpack(arrays["labels"])
            rows[span] = np.arange(first_rows[piece], first_rows[piece + 1])
            labels[span] = [numbers[self.classes.name(found[i])] for i in arrays["position"]]
            if census["tagged"]:
                labels[span] = numbers[UNLABELLED]
            for name in LOCATORS:
                self.stored[name][span] = arrays[name]
            if width:
                self._fill(features, span, arrays)
            if suppliers is not None:
                names = unpack(arrays["suppliers"])
                suppliers[span] = [supplier_id(names[at]) for at in arrays["position"]]
            if "old_rows" in arrays:
                is_old[span.start + arrays["old_rows"]] = True
            for kind, claims in self._claims.items():
                claims[span] = self._claims_in(kind, census, piece, arrays)
        reference = rows < census["reference"]
        touched = np.full(total, UNTOUCHED, np.int16)
        # With the run's seed in them, or an attacker would know the halves and the folds.
        by_content = self.stored["digest"] ^ np.uint64((self.job.config.seed or 0) % 2**64)
        seeds = by_content if self.job.critic.gives_verdict else rows
        columns = (rows, seeds, features, labels, reference, ~reference, touched)
        table = Table(*columns, classes=len(numbers), suppliers=suppliers)
        if census["old_rate"] < 1:
            table.resting = (
                is_old & ~reference & (uniform(seeds, census["draw"]) > census["old_rate"])
            )
        return table

    def _fill(self, features: Packed | ndarray, span: slice, scan: Arrays) -> None:
        def as_held(stored: ndarray) -> ndarray:
            if stored.dtype.names:
                return stored
            stored = stored.reshape(-1, features.shape[1])
            return Packed.of(stored, self.job.coarse).records if self.job.coarse else stored

        _rows_of(features)[span] = as_held(scan["features"])
        if len(rows := scan["viewed_rows"]) and self.aspects[0].as_viewed:
            viewed = as_held(scan["viewed"])
            self._other_faces.append((span.start + rows, scratch.empty(viewed.shape, viewed.dtype)))
            self._other_faces[-1][1][:] = viewed

    def _claims_in(self, kind: str, census: StoredCensus, piece: int, scan: Arrays) -> ndarray:
        if kind == "tags":
            return records([[*map(tag_id, own)] for own in tags_in(scan, self.classes)])
        return self.state.storage.read_arrays(self.state.cached(census["records"][piece]))["claims"]

    def _take_next_aspect(self) -> None:
        before, self.aspect = self.aspect, next(self._aspects_left)
        self.table.claims, held = (
            self._claims.get(self.aspect.claims),
            _rows_of(self.table.features),
        )
        for rows, other in self._other_faces if self.aspect.as_viewed != before.as_viewed else ():
            held[rows], other[:] = other.copy(), held[rows]

    def was_found_as_viewed(self, row: int) -> bool:
        """Earlier releases examined every image upright."""
        is_viewed = self.findings[row] > 0 and self.first_selected[row] in self._rounds_as_viewed
        return bool(is_viewed) or self.job.is_inherited

    def names_of(self, ids: Iterable[int]) -> dict[int, tuple[int, str]]:
        """For each of these claims that is made here: the first row that does, and its words."""
        found, made = {}, self.table.said["ids"]
        for id in ids:
            for piece, span in self.spans.items():
                rows, slots = np.nonzero(made[span] == id)
                if len(rows):
                    names = self._names(piece, rows[0])
                    found[id] = int(self.table.rows[span][rows[0]]), names[slots[0]]
                    break
        return found

    def _names(self, piece: int, place: int) -> list[str]:
        scan = self.state.storage.read_arrays(self.scans[piece], _CLAIMED)
        if self.aspect.claims == "tags":
            return tags_in(scan, self.classes)[place]
        return words_of(captions_in(scan)[place])

    def _adopt_picked_reference(self) -> None:
        config, table, url = self.job.config, self.table, self.state.url("picked.npz")
        if self.state.storage.exists(url):
            table.reference = np.isin(table.rows, self.state.storage.read_arrays(url)["rows"])
        else:
            table.reference = random_share(table.rows, config.detector.share, config.seed or 0)
        # The paper never changes what the detector picked. But that was only a guess, so a critic
        # that has evidence against a picked sample may treat it.
        table.eligible = ~table.reference | self.job.critic.gives_verdict

    @cached_property
    def scores(self) -> ndarray:
        """For the record: by the first critic, or by the one that first selected the sample."""
        if self.job.is_inherited:
            return self._as_recorded("score").astype(np.float32)
        first = self.job.critic.from_arrays(self.state.storage.read_arrays(self.state.critic(0)))
        return first.scores(self.table)

    def _as_recorded(self, column: str) -> ndarray:
        """A column of samples.parquet, by row of the table."""
        found = np.empty(len(self.table), object)
        for piece, span in self.spans.items():
            rows = sample_table.read_rows(self.state.storage, self.state.rows(piece))
            found[span] = np.array(rows[column].to_pylist(), object)[self.stored["position"][span]]
        return found

    def advance_to(self, round: int) -> None:
        """Take in the finished rounds before this one."""
        storage = self.state.storage
        if self._awaits_reference:
            self._adopt_picked_reference()
            self._awaits_reference = False
        while self.round < round:
            scores = self.scores  # taken before any features are replaced
            record = self.state.read_round(self.round)
            for piece in (piece for piece in record.pieces if piece in self.spans):
                url = self.state.step(self.round, piece)
                storage.retrying(url, partial(self._take_in, url, piece, scores))
            if record.as_viewed:
                self._rounds_as_viewed.add(self.round)
            if record.moves_on:
                self._take_next_aspect()
            self.round += 1

    def _take_in(self, url: str, piece: int, scores: ndarray) -> None:
        with self.state.archive_reader(url) as step:
            at = self.spans[piece].start + step["members"]
            new = self.first_selected[at] == UNTOUCHED
            scores[at[new]], self.first_selected[at[new]] = step["scores"][new], self.round
            self.table.touched[at] = self.round
            self.fates[at], self.new_labels[at] = step["fates"], step["new_labels"]
            self.findings[at[new]] = step["findings"][new]
            if "features" in step and not self.job.is_inherited:
                self.table.features[at], self.energy[at] = step["features"], step["energy"]
            self.table.eligible[at] = self.fates[at] == PERTURBED

    def conclude(self) -> None:
        """After the last round: note who is suspected, and apply the memory and the review."""
        if self.ids is not None:
            return
        rounds, table = self.state.finished_rounds(), self.table
        ids = group_ids(rounds)
        if self.job.is_inherited:
            self._recall_groups(ids, len(rounds))
        elif critic := review.suspecting(ids, rounds, self.state, self.job.critic):
            for at in table.chunks(table.eligible & (table.touched == UNTOUCHED)):
                self.suspected[at] = critic.diagnose(table[at]).finding
        known = known_marks(self.job)
        ids += [mark.id for mark in known]
        Overruling(self, ids).apply(known)
        self.ids = ids

    def faces(self, mask: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
        """Some rows and their features, and once more those that viewers show otherwise."""
        for at in self.table.chunks(mask):
            yield at, self.table.features[at]
        for rows, other in self._other_faces:
            at = np.flatnonzero(mask[rows])
            yield rows[at], (Packed(other) if other.dtype.names else other)[at]

    def _recall_groups(self, ids: list[str], round: int) -> None:
        """With no critic to choose a remedy, the members of an accepted group are left out."""
        named = zip(self._as_recorded("finding"), self._as_recorded("suspected"), strict=True)
        for row, name in enumerate(finding or suspected for finding, suspected in named):
            if name and name.startswith("S"):
                is_accepted = name in self.job.config.review.accept
                (self.findings if is_accepted else self.suspected)[row] = ids.index(name) + 1
                if is_accepted:
                    fate: Fate = "quarantined" if self.job.mode == "purify" else "flagged"
                    self.fates[row], self.first_selected[row] = FATES.index(fate), round

    def fingerprint(self, piece: int) -> str:
        """Changes if a review changes what is to become of this piece."""
        columns: list[ndarray] = [
            self.fates,
            self.new_labels,
            self.findings,
            self.suspected,
            self.energy,
        ]
        columns.append(self.decided_by)
        own = b"".join(column[self.spans[piece]].tobytes() for column in columns)
        return f"{FORMAT}-{hashlib.sha256(own).hexdigest()}"

    def deltas(self, piece: int, at: Iterable[int]) -> Iterator[Tensor | None]:
        """The newest δ of each of these rows of the table, all of one piece."""
        with ExitStack() as files:
            steps = {}
            for row in at:
                last = int(self.table.touched[row])
                if self.fates[row] != PERTURBED:
                    yield None
                    continue
                if last not in steps:
                    url = self.state.step(last, piece)
                    steps[last] = files.enter_context(self.state.archive_reader(url))
                yield torch.from_numpy(steps[last][f"delta-{row - self.spans[piece].start}"])

    def copies(self, digests: ndarray, marks: ndarray) -> list[Copies]:
        """`marks` are the reference's digests, each XORed with the hash of its key."""
        stored, found = self.stored, []
        # The other `kind` overflows on such large numbers in numpy 2.0.
        copied = np.isin(stored["digest"], digests, kind="sort") & ~self.table.reference
        twin = copied & np.isin(stored["digest"] ^ stored["key_hash"], marks, kind="sort")
        for piece, span in self.spans.items():
            if copied[span].any():
                keys = unpack(self.state.storage.read_arrays(self.scans[piece])["keys"])
                example = (twin if twin[span].any() else copied)[span].argmax()
                key = keys[stored["position"][span][example]]
                shared = stored["digest"][span][copied[span]]
                found.append(
                    Copies(
                        piece, key, len(shared), int(twin[span].sum()), np.unique(shared).tolist()
                    )
                )
        return found


def _rows_of(features: Any) -> ndarray:
    """As they are held."""
    return features.records if isinstance(features, Packed) else features
