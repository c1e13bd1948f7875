"""The worker actor: owns some pieces, their features and their perturbations.

Every call names the round that it belongs to and may safely run twice. A worker that Ray has
restarted reloads what it held, so the caller never learns of the death.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.data.images import BadSample
from mendata_ray.data.output import is_in_place
from mendata_ray.data.pieces import Piece
from mendata_ray.data.reader import Reader
from mendata_ray.data.sources import Source
from mendata_ray.data.state import unpack
from mendata_ray.data.storage import Arrays
from mendata_ray.data.weights import to_arrays
from mendata_ray.engine import perturb, process
from mendata_ray.engine.holding import Holding
from mendata_ray.engine.plan import Job
from mendata_ray.engine.scan import pixels_of, scan, scan_name, summarise
from mendata_ray.engine.write import write_piece
from mendata_ray.errors import InputError
from mendata_ray.method import backbones, selection
from mendata_ray.method.extractor import Extractor
from mendata_ray.method.scoring import FLAGGED, is_neural
from mendata_ray.method.steps import finish
from mendata_ray.method.table import UNTOUCHED, uniform

T = TypeVar("T")
BEFORE_PICKING = -1  # a round number: the detector has yet to choose the reference
PREVIEW = 128  # pixels a side


class Worker:
    def __init__(self, job: Job, index: int, threads: int) -> None:
        self.job, self.index, self.state = job, index, job.state()
        self.device = process.prepare(threads, job.credentials)
        self.storage = self.state.storage
        self.reader = Reader(self.storage, job.config.data)
        self._holding: Holding | None = None
        self._has_reference = job.trusted
        self._ranking: tuple[int, ndarray, ndarray] | None = None

    def ready(self) -> str:
        return str(self.device)

    @cached_property
    def extractor(self) -> Extractor:
        job, weights = self.job, {}
        if job.module is None and job.config.extractor.name != backbones.SPECTRUM:
            arrays = self.storage.read_arrays(job.weights_url())
            weights = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return backbones.build(job.config.extractor, weights, job.module).to(self.device)

    def _at(self, round: int) -> Holding:
        if self._holding is None or self._holding.round > max(round, 0):
            self._holding, self._has_reference = Holding(self.job, self.index), self.job.trusted
        if not self._has_reference and round != BEFORE_PICKING:
            self._holding.adopt_picked_reference()
            self._has_reference = True
        while self._holding.round < round:
            self._holding.advance()
        return self._holding

    def _retrying(self, piece: Piece | Source, action: Callable[[], T]) -> T:
        return self.storage.retrying(piece.name, action)

    # Scan

    def cut(self, source: Source, target: int) -> list[int]:
        url = self.state.cached(f"cuts-{source.fingerprint}-{target}.json")
        if not self.storage.exists(url):
            cuts = self._retrying(source, lambda: self.reader.cuts(source, target))
            self.storage.write_json(url, cuts)
        return self.storage.read_json(url)

    def train_extractor(self, pieces: Sequence[Piece]) -> None:
        if self.storage.exists(self.job.weights_url()):
            return
        config, examples = self.job.config, []
        side = backbones.input_side(config.extractor)

        def shrink(piece: Piece) -> list[tuple[torch.Tensor, Any]]:
            found = []
            for sample in self.reader.samples(piece):
                if sample.image and not sample.problem and sample.label is not None:
                    try:
                        image = backbones.resize(pixels_of(sample.data, config.data)[None], side)
                    except BadSample:
                        continue  # the scan reports it
                    found.append((image[0].byte(), sample.label))
            return found

        for piece in pieces:
            examples += self._retrying(piece, lambda: shrink(piece))  # noqa: B023
        if len({label for _, label in examples}) < 2:
            raise InputError(
                "`extractor.name=trained` needs a reference with labels of two or more classes. "
                "Set `data.label`, or use `extractor.name=spectrum`."
            )
        model = backbones.train_on(examples, config.extractor.epochs, config.seed, self.device)
        self.storage.write_arrays(self.job.weights_url(), to_arrays(model.state_dict()))

    def scan(self, piece: Piece) -> dict[str, Any]:
        name, config = scan_name(self.job, piece), self.job.config.data
        url = self.state.cached(name)
        if reused := self.storage.exists(url):
            arrays = self.storage.read_arrays(url)
        else:
            arrays = self._retrying(
                piece,
                lambda: scan(
                    piece, self.reader.samples(piece), self.extractor, self.device, config
                ),
            )
            self.storage.write_arrays(url, arrays)
        facts = {"scan": name, "width": arrays["features"].shape[1], "reused": reused}
        return summarise(piece, arrays, config) | facts

    def copies(self, digests: ndarray, marks: ndarray) -> list[tuple[int, str, int, int]]:
        """Per piece with images of the reference: one's key, their number, how many share a key."""
        holding, found = self._at(0), []
        stored = holding.stored
        copied = np.isin(stored["digest"], digests) & ~holding.table.reference
        twin = copied & np.isin(stored["digest"] ^ stored["key_hash"], marks)
        for piece, span in holding.spans.items():
            if copied[span].any():
                keys = unpack(self.storage.read_arrays(holding.scans[piece])["keys"])
                key = keys[stored["position"][span][(1 * copied[span] + twin[span]).argmax()]]
                found.append((piece, key, int(copied[span].sum()), int(twin[span].sum())))
        return found

    # Rounds

    def ask(self, round: int, question: str, *arguments: Any) -> Any:
        return getattr(self._at(round).table, question)(*arguments)

    def _rank(self, round: int, critic: Arrays) -> tuple[ndarray, ndarray]:
        """Each sample's score, and its selection key; 0 for one that cannot be selected."""
        if self._ranking is None or self._ranking[0] != round:
            table = self._at(round).table
            scores = table.scores(critic)
            open_ = table.eligible
            if not is_neural(critic) and self.job.config.step.kind == "filter":
                open_ = open_ & (table.touched == UNTOUCHED)  # filtering twice only loses detail
            self._ranking = (round, scores, np.where(open_, selection.keys(scores, table.rows), 0))
        return self._ranking[1:]

    def standing(self, round: int, critic: Arrays) -> dict[str, float]:
        holding, (scores, keys) = self._at(round), self._rank(round, critic)
        flagged = (scores >= FLAGGED) & (keys > 0)
        return {
            "flagged": int(flagged.sum()),
            "spent": int(((holding.table.touched != UNTOUCHED) & ~flagged).sum()),
            "energy": float(holding.energy.sum(dtype=np.float64)),
        }

    def histogram(self, round: int, critic: Arrays, prefix: int, shift: int) -> selection.Histogram:
        _, keys = self._rank(round, critic)
        return selection.histogram(keys[keys > 0], prefix, shift)

    def _selected(self, round: int, critic: Arrays, cutoff: int) -> ndarray:
        return self._rank(round, critic)[1] >= max(cutoff, 1)

    def selection(self, round: int, critic: Arrays, cutoff: int) -> tuple[dict[int, int], ndarray]:
        """How many samples the cutoff selects in each piece, and (selected or not, class) counts."""
        holding, selected = self._at(round), self._selected(round, critic, cutoff)
        table = holding.table
        counts = {piece: int(selected[span].sum()) for piece, span in holding.spans.items()}
        cells = np.bincount(selected * table.classes + table.labels, minlength=2 * table.classes)
        return {piece: n for piece, n in counts.items() if n}, cells.reshape(2, -1)

    def profiles(
        self, pieces: Sequence[Piece], round: int, critic: Arrays, cutoff: int, rates: ndarray
    ) -> dict[tuple[int, int], tuple[int, ndarray]]:
        """Summed power profiles of a sample of the selected images and of their classmates."""
        holding, selected = self._at(round), self._selected(round, critic, cutoff)
        table = holding.table
        chance = uniform(table.rows, "profile", self.job.config.seed, round)
        wanted = (chance < rates[selected * 1, table.labels]) & (
            selected | (table.touched == UNTOUCHED)
        )

        def found() -> Any:
            for piece in pieces:
                yield from self._batches(holding, piece, wanted)

        return self.storage.retrying(
            "An input", lambda: perturb.profile_sums(holding, found(), selected)
        )

    def _batches(self, holding: Holding, piece: Piece, mask: ndarray) -> Any:
        span = holding.spans[piece.index]
        if len(at := span.start + np.flatnonzero(mask[span])):
            samples = perturb.fetch(holding, self.reader, piece, at)
            yield from perturb.batches(samples, self.extractor)

    def step(
        self, piece: Piece, round: int, critic: Arrays, cutoff: int, filters: Arrays | None
    ) -> None:
        """Store the selected samples' new δ and features. They count once the round is recorded."""
        holding, span = self._at(round), self._at(round).spans[piece.index]
        scores, keys = self._rank(round, critic)
        selected = np.zeros(len(keys), bool)
        selected[span] = keys[span] >= max(cutoff, 1)
        at = np.flatnonzero(selected)

        def attempt() -> None:
            with self.state.archive_writer(self.state.step(round, piece.index)) as add:
                add("members", at - span.start)
                add("scores", scores[at])
                if not self.job.perturbs:
                    return
                features, energy = holding.table.features[at], holding.energy[at]
                stepper = perturb.Stepper(holding, self.extractor, self.device, critic, filters)
                for batch in self._batches(holding, piece, selected):
                    deltas, moved = stepper(batch)
                    features[at.searchsorted(batch.at)] = moved
                    energy[at.searchsorted(batch.at)] = (deltas / 255).square().sum((1, 2, 3))
                    for row, delta in zip(batch.at, deltas, strict=True):
                        add(f"delta-{row - span.start}", delta.numpy())
                add("features", features)
                add("energy", energy)

        self._retrying(piece, attempt)

    # Write

    def write(self, piece: Piece, rounds: int) -> dict[str, Any]:
        url = self.state.receipt(piece.index)
        if self.storage.exists(url):
            receipt = self.storage.read_json(url)
            if all(is_in_place(self.storage, self.job.output, file) for file in receipt["files"]):
                return receipt
        holding = self._at(rounds)
        receipt = self._retrying(piece, lambda: write_piece(holding, self.reader, piece))
        self.storage.write_json(url, receipt)
        return receipt

    def preview(self, piece: Piece, rounds: int, position: int) -> tuple[ndarray, ndarray]:
        """A sample before and after, as small (height, width, 3) arrays."""
        holding = self._at(rounds)
        span = holding.spans[piece.index]
        at = span.start + np.flatnonzero(holding.stored["position"][span] == position)
        _, image, delta = self._retrying(
            piece, lambda: next(perturb.fetch(holding, self.reader, piece, at))
        )
        stride = -(-max(image.shape) // PREVIEW)  # picking pixels keeps noise that averaging hides
        image, delta = (x[:, ::stride, ::stride].permute(1, 2, 0) for x in (image, delta))
        return image.numpy().copy(), finish(image, delta, self.job.config.step.beta).numpy()
