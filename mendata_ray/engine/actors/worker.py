"""The worker actor: owns some pieces, their features and their perturbations.

Every call names the round that it belongs to and may safely run twice. A worker that Ray has
restarted reloads what it held, so the caller never learns of the death.

A *helper* is a worker that owns no pieces. It puts the spare cores beside a GPU to use.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy import ndarray
from PIL import Image

from mendata_ray import upgrade
from mendata_ray.engine.actors.feeding import Groups, Outlet
from mendata_ray.engine.actors.ranking import Ranking
from mendata_ray.engine.actors.reading import READ, CaptionReading
from mendata_ray.engine.actors.recalling import EarlierScans, learn_marks
from mendata_ray.engine.actors.scan import (
    Summary,
    is_scan_of,
    scan,
    scan_name,
    summarise,
    thumbnails,
)
from mendata_ray.engine.actors.treatment import CellSums, Treatment, fetch
from mendata_ray.engine.actors.worker_state import Copies, WorkerState
from mendata_ray.engine.actors.write import Receipt, write_piece
from mendata_ray.engine.cluster import process
from mendata_ray.engine.cluster.remote import Parcel, Remote
from mendata_ray.engine.plan import Job
from mendata_ray.engine.selection import Histogram
from mendata_ray.images.decoding import open_image
from mendata_ray.images.encoding import encode
from mendata_ray.manifest import Record
from mendata_ray.method import views
from mendata_ray.method.critic import Critic, Standing
from mendata_ray.method.remedies.base import Remedy, Statistic
from mendata_ray.method.samples.table import Table, uniform
from mendata_ray.method.views import backbones, extraction
from mendata_ray.method.views.base import View
from mendata_ray.models.text import TextModel
from mendata_ray.models.weights import to_arrays, to_tensors
from mendata_ray.output import sample_table
from mendata_ray.output.folder import describe, is_in_place
from mendata_ray.output.memory import KNOWN
from mendata_ray.report.tally import Tally
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.formats.indexes import Recount, states_counts
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sources import Source, fingerprint_of
from mendata_ray.sets.writers.base import Destination
from mendata_ray.sets.writers.carrying import Carried, carry
from mendata_ray.sets.writers.joining import join
from mendata_ray.sets.writers.parts import Part
from mendata_ray.storage.doorway import Arrays

T = TypeVar("T")
SentModule = Parcel[torch.nn.Module | None]
Maker = Callable[[torch.Tensor, torch.Tensor, bytes], T]  # takes an image, its δ and its file
BEFORE_PICKING = -1  # a round number: the detector has yet to choose the reference


class Server(NamedTuple):
    """A worker whose device gives a helper its features."""

    worker: "Remote[Worker]"
    device: str
    modules: list[SentModule]  # just one. In a list, Ray passes it on without copying it


class Worker:
    def __init__(self, job: Job, index: int, threads: int) -> None:
        self.job, self.index, self.threads, self.state = job, index, threads, job.state()
        self.device = process.prepare(threads, job.credentials)
        self.storage = self.state.storage
        self.containers = Containers(self.storage, job.config.data)
        self._built: View | None = None
        self._earlier: dict[str, EarlierScans] = {}  # by the device that makes the features
        self._captions: CaptionReading | None = None
        self._holding: WorkerState | None = None
        self._ranking: Ranking | None = None

    def ready(self) -> str:
        return str(self.device)

    def node(self) -> str:
        return process.node()

    def _view(self, module: SentModule) -> View:
        if self._built is None:
            job, is_stored = self.job, self.job.weights_origin != "none"
            weights = to_tensors(self.storage.read_arrays(job.weights_url())) if is_stored else {}
            view = views.build(job.config.extractor, weights, module.opened())
            self._built = view.to(self.device)
        return self._built

    def _at(self, round: int) -> WorkerState:
        if self._holding is None or self._holding.round > max(round, 0):
            self._captions, self._earlier = None, {}
            process.release_memory()
            self._holding = WorkerState(self.job, self.index)
        if round != BEFORE_PICKING:
            self._holding.advance_to(round)
        return self._holding

    def _ranked(self, round: int, critic: Critic) -> Ranking:
        if self._ranking is None or self._ranking.round != round:
            self._ranking = Ranking(self._at(round), critic)
        return self._ranking

    def _treatment(self, round: int, critic: Critic, module: SentModule) -> Treatment:
        holding, cohorts = self._at(round), self._ranked(round, critic).cohorts[0]
        return Treatment(holding, cohorts, self.containers, self._view(module), self.device)

    def _reading(self, piece: Piece, work: Callable[..., T], *arguments: Any) -> T:
        """`work(piece, its samples, *arguments)`, from the start again if the store fails."""
        return self.storage.retrying(
            piece.name, lambda: work(piece, self.containers.samples(piece), *arguments)
        )

    # Scan

    def cut(self, source: Source, target: int) -> list[int]:
        url = self.state.cached(f"cuts-{source.fingerprint}-{target}.json")
        if not self.storage.exists(url):
            container = self.containers[source.container]
            cuts = self.storage.retrying(source.name, lambda: container.cuts(source, target))
            self.storage.write_json(url, cuts)
        return self.storage.read_json(url)

    def train_extractor(self, pieces: Sequence[Piece]) -> None:
        config, url = self.job.config, self.job.weights_url()
        if not self.storage.exists(url):
            side = backbones.Trained.input_side(config.extractor)
            examples = [x for p in pieces for x in self._reading(p, thumbnails, side, config.data)]
            model = backbones.train_on(
                examples, config.extractor.epochs, config.seed or 0, self.device
            )
            self.storage.write_arrays(url, to_arrays(model.state_dict()))

    def scan(
        self,
        pieces: Sequence[Piece],
        module: SentModule,
        server: "Server | None" = None,
        made: Sequence[str | None] = (),
    ) -> list[Summary]:
        """With a `server`, this process only reads and decodes. `made` names earlier scans."""
        device, job = server.device if server else self.device.type, self.job
        summaries = []
        for piece, earlier in zip_longest(pieces, made):
            names = list(filter(None, [earlier, scan_name(job, piece, device)]))
            stored = next((n for n in names if self.storage.exists(self.state.cached(n))), None)
            name = stored or names[-1]
            arrays = self.storage.read_arrays(self.state.cached(name)) if stored else {}
            if job.is_inherited and not (stored and self._reading(piece, is_scan_of, arrays)):
                raise upgrade.unreadable(piece.name)
            if not stored:
                earlier_scans = self._earlier.setdefault(device, EarlierScans(job, device))
                outlet = self._outlet(module, server)
                arrays = self._reading(piece, scan, outlet, job, earlier_scans)
                self.storage.write_arrays(self.state.cached(name), arrays)
            summaries.append(summarise(piece, name, bool(stored), arrays, job))
        return summaries

    def _outlet(self, module: SentModule, server: "Server | None") -> Outlet:
        def submit(groups: Groups) -> Callable[[], ndarray]:
            if server:
                return server.worker.call(Worker.features, groups, server.modules[0]).result
            features = self.features(groups, module)
            return lambda: features

        return Outlet(self._view(module), submit, bool(server) or self.device.type != "cpu")

    def features(self, groups: Groups, module: SentModule) -> ndarray:
        tensors = [list(map(torch.from_numpy, parts)) for parts in groups]
        return extraction.run(self._view(module), tensors, self.device).numpy()

    def read(
        self, scans: Sequence[tuple[Piece, str]], id: str | None, model: Parcel[TextModel | None]
    ) -> list[str]:
        """Store what the captions of these scans claim, and return the names that it has."""
        seed = self.job.config.seed  # it shakes the images that the model sees
        names = [f"claims-{fingerprint_of(stored, id, seed)}.npz" for _, stored in scans]
        for (piece, stored), name in zip(scans, names, strict=True):
            if not self.storage.exists(url := self.state.cached(name)):
                if self._captions is None:
                    self._captions = CaptionReading(model.opened(), self.job.config, self.device)
                arrays = self.storage.read_arrays(self.state.cached(stored), READ)
                reading = partial(self._captions.claims, piece, arrays, self.containers)
                claims = self.storage.retrying(piece.name, reading)
                self.storage.write_arrays(url, {"claims": claims})
        return names

    def copies(self, digests: ndarray, marks: ndarray) -> list[Copies]:
        return self._at(0).copies(digests, marks)

    def learn_marks(self, module: SentModule) -> None:
        known = learn_marks(self.job, self._view(module), self.device)
        self.storage.write_arrays(self.state.url(KNOWN), known)

    # Rounds

    def ask(self, round: int, question: Callable[[Table], T]) -> T:
        return question(self._at(round).table)

    def names_of(self, round: int, ids: Sequence[int]) -> dict[int, tuple[int, str]]:
        return self._at(round).names_of(ids)

    def run_task(self, work: Callable[[Any], T], item: Any) -> T:
        """Do some of the critic's work. One thread keeps its sums from depending on the team."""
        torch.set_num_threads(1)
        try:
            return work(item)
        finally:
            torch.set_num_threads(self.threads)

    def standing(self, round: int, critic: Critic) -> Standing:
        return self._ranked(round, critic).standing()

    def histogram(self, round: int, critic: Critic, prefix: int, shift: int) -> Histogram:
        return self._ranked(round, critic).histogram(prefix, shift)

    def selection(self, round: int, critic: Critic, cutoff: int) -> dict[int, int]:
        return self._ranked(round, critic).counts(cutoff)

    def cells(self, round: int, critic: Critic, cutoff: int, remedy: Remedy) -> ndarray:
        """(2, cohorts): the samples on each of a survey's `sides`."""
        ranking = self._ranked(round, critic)
        (cohorts, count), sides = ranking.cohorts, ranking.sides(cutoff, remedy)
        return np.stack([np.bincount(cohorts[sides == s], minlength=count) for s in (0, 1)])

    def survey(
        self,
        pieces: Sequence[Piece],
        round: int,
        critic: Critic,
        cutoff: int,
        remedy: Remedy,
        statistic: Statistic,
        rates: ndarray,
        module: SentModule,
    ) -> CellSums:
        """A statistic, summed over the share of each of the `cells` that `rates` gives."""
        holding, sides = self._at(round), self._ranked(round, critic).sides(cutoff, remedy)
        # Drawn by content, so that the same images in another order give the same filter.
        chance = uniform(holding.stored["digest"], "profile", self.job.config.seed, round)
        treatment = self._treatment(round, critic, module)
        wanted = (sides >= 0) & (chance < rates[sides, treatment.cohorts])
        spans = ((piece, holding.spans[piece.index]) for piece in pieces)
        work = [(p, s.start + np.flatnonzero(wanted[s])) for p, s in spans if wanted[s].any()]
        return self.storage.retrying("An input", lambda: treatment.sums(statistic, work, sides))

    def step(
        self,
        piece: Piece,
        round: int,
        critic: Critic,
        cutoff: int,
        plans: Sequence[Arrays],
        module: SentModule,
    ) -> None:
        """Store the selected samples' edits. They count once the round is recorded."""
        ranking, span = self._ranked(round, critic), self._at(round).spans[piece.index]
        members = np.flatnonzero(ranking.selected(cutoff, span))

        def attempt() -> None:
            with self.state.archive_writer(self.state.step(round, piece.index)) as store:
                store("members", members)
                store("scores", ranking.scores[span][members])
                self._treatment(round, critic, module).apply(
                    piece, span.start + members, critic, plans, store
                )

        self.storage.retrying(piece.name, attempt)

    # Write

    def _concluded(self, rounds: int) -> WorkerState:
        holding = self._at(rounds)
        holding.conclude()
        return holding

    def write(self, pieces: Sequence[Piece], rounds: int) -> list[Receipt]:
        holding = self._concluded(rounds)
        kept = {piece.index: self._standing_receipt(piece, holding) for piece in pieces}

        def attempt(piece: Piece) -> Receipt:
            return write_piece(piece, self.containers.everything(piece), holding)

        wanted = (piece for piece in pieces if not kept[piece.index])
        new = {p.index: self.storage.retrying(p.name, partial(attempt, p)) for p in wanted}
        self.storage.sync(self.job.output, (f["path"] for r in new.values() for f in r["files"]))
        for index, receipt in new.items():
            self.storage.write_json(self.state.receipt(index), receipt)
        return [receipt or new[index] for index, receipt in kept.items()]

    def _standing_receipt(self, piece: Piece, holding: WorkerState) -> Receipt | None:
        if not self.storage.exists(url := self.state.receipt(piece.index)):
            return None
        receipt = self.storage.read_json(url)
        in_place = (is_in_place(self.storage, self.job.output, file) for file in receipt["files"])
        if receipt.get("edits") == holding.fingerprint(piece.index) and all(in_place):
            return receipt
        self.storage.remove(url)  # before any of its files is written over
        return None

    def carry(self, load: Sequence[Carried], number: int, recount: Recount) -> list[Record]:
        """Like a piece, a load is not written again while its files are in place."""
        url = self.state.url(f"carried/{number}.json")
        has_card = any(states_counts(one.file) for one in load)
        name = fingerprint_of([(one.file, one.route) for one in load], has_card and recount)
        if self.storage.exists(url):
            stored = self.storage.read_json(url)
            in_place = (is_in_place(self.storage, self.job.output, f) for f in stored["files"])
            if stored["name"] == name and all(in_place):
                return list(stored["files"])
        work = partial(carry, self._destination, load, number, self.job.config.data, recount)
        files = self.storage.retrying(load[0].source.name, work)
        self.storage.sync(self.job.output, (file["path"] for file in files))
        self.storage.write_json(url, {"name": name, "files": files})
        return files

    @property
    def _destination(self) -> Destination:
        return Destination(self.storage, self.job.output, Classes([], []))

    def account(self, pieces: Sequence[int], part: str, blank: Tally) -> tuple[Tally, Record]:
        """Join these pieces' rows into one part of samples.parquet, and add them up on the way."""
        url = f"{self.job.output}/{part}"

        def attempt() -> Tally:
            tally = copy.deepcopy(blank)
            tables = sample_table.batches(self.storage, map(self.state.rows, pieces))
            sample_table.join(self.storage, url, map(tally.add, tables))
            return tally

        return self.storage.retrying(url, attempt), describe(self.storage, self.job.output, part)

    def join(self, own: Sequence[Part]) -> Record:
        return self.storage.retrying(self.job.output, lambda: join(self._destination, own))

    def pictures(
        self, piece: Piece, rounds: int, positions: Sequence[int], make: Maker[T]
    ) -> dict[int, T]:
        """What `make` gives for each of these samples, by position, as it was when it was found."""
        holding = self._concluded(rounds)
        span, stored = holding.spans[piece.index], holding.stored["position"]
        at = span.start + np.flatnonzero(np.isin(stored[span], positions))

        def attempt() -> dict[int, T]:
            found = {}
            for row, image, delta, data in fetch(holding, self.containers, piece, at):
                if holding.was_found_as_viewed(row):
                    opened = open_image(data, self.job.config.data.max_pixels)
                    if (viewed := opened.viewed(opened.plain())) is not None:
                        image = torch.from_numpy(viewed.copy()).permute(2, 0, 1)
                        delta, data = torch.zeros(image.shape), encode(Image.fromarray(viewed))
                found[int(stored[row])] = make(image, delta, data)
            return found

        return self.storage.retrying(piece.name, attempt)
