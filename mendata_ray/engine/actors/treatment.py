"""A round's work on one worker's samples. Only the images that it concerns are fetched."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.engine.actors.scan import pixels_of, scanned_files
from mendata_ray.engine.actors.worker_state import WorkerState
from mendata_ray.images.encoding import Unfaithful, encode_like
from mendata_ray.method.critic import Critic
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.base import FATES, Batch, Statistic, Workbench
from mendata_ray.method.views.base import View
from mendata_ray.method.views.extraction import by_shape, extract, roominess
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.storage.doorway import AddArray, Arrays

WAITING_PIXELS = 2**21
CellSums = dict[tuple[int, int], tuple[int, ndarray]]  # by side and class: count and sum


def fetch(
    holding: WorkerState, containers: Containers, piece: Piece, at: ndarray
) -> Iterator[tuple[int, Tensor, Tensor, bytes]]:
    """Row, image, δ and stored bytes, in the order of storage."""
    if not len(at):
        return
    stored = holding.stored
    at = at[stored["offset"][at].argsort()]
    found = scanned_files(containers, piece, stored, at)
    for row, data, delta in zip(at, found, holding.deltas(piece.index, at), strict=True):
        image = pixels_of(data, holding.job.config.data)
        yield row, image, torch.zeros(image.shape) if delta is None else delta, data


@dataclass(frozen=True)
class Treatment:
    holding: WorkerState
    cohorts: ndarray  # by row: see `Critic.cohorts`
    containers: Containers
    view: View
    device: torch.device

    def _batches(self, piece: Piece, at: ndarray) -> Iterator[Batch]:
        """Same-shaped images together, with a bounded number of pixels waiting."""
        waiting, pixels, room = [], 0, roominess(self.device)
        for count, sample in enumerate(fetch(self.holding, self.containers, piece, at), 1):
            waiting.append(sample)
            pixels += sample[1][0].numel()
            if pixels >= WAITING_PIXELS * room or count == len(at):
                for alike in by_shape(image.shape for _, image, *_ in waiting):
                    size = self.view.batch_size(waiting[alike[0]][1]) * room
                    for part in np.array_split(alike, -(-len(alike) // size)):
                        rows, images, deltas, files = zip(*(waiting[i] for i in part), strict=True)
                        stacks = (np.array(rows), torch.stack(images), torch.stack(deltas))
                        yield Batch(*stacks, partial(self._as_stored, files))
                waiting, pixels = [], 0

    def _as_stored(self, originals: Sequence[bytes], images: Tensor) -> Tensor:
        config, stored = self.holding.job.config, to_bytes(images)
        for place, original in enumerate(originals):
            pixels = stored[place].permute(1, 2, 0).contiguous().numpy()
            with suppress(Unfaithful):  # then it will be left out as it is written
                file = encode_like(original, pixels, config.data.max_pixels, config.output.lossless)
                stored[place] = pixels_of(file, config.data)
        return stored

    def sums(
        self,
        statistic: Statistic,
        work: list[tuple[Piece, ndarray]],
        sides: ndarray,
    ) -> CellSums:
        totals: CellSums = {}
        for batch in (batch for piece, at in work for batch in self._batches(piece, at)):
            labels = self.cohorts[batch.at]
            values = (
                statistic(batch.images + batch.delta, labels, sides[batch.at] == 1).double().numpy()
            )
            for row, value in zip(batch.at, values, strict=True):
                cell = (int(sides[row]), int(self.cohorts[row]))
                count, total = totals.get(cell, (0, 0))
                totals[cell] = (count + 1, total + value)
        return totals

    def apply(
        self, piece: Piece, at: ndarray, critic: Critic, plans: Sequence[Arrays], store: AddArray
    ) -> None:
        """Offer these rows to each remedy in turn, and store the edits."""
        holding, start = self.holding, self.holding.spans[piece.index].start
        bench = Workbench(
            holding.table,
            self.cohorts,
            critic,
            self.view,
            self.device,
            partial(self._batches, piece),
        )
        features, energy = holding.table.features[at], holding.energy[at]
        diagnosis = critic.diagnose(holding.table[at])
        fates, new_labels = np.zeros(len(at), np.int8), np.full(len(at), NO_LABEL)
        for remedy, plan in zip(holding.job.remedies, plans, strict=True):
            offered = (fates == 0) & remedy.suits(diagnosis)
            for edit in (
                remedy.edits(at[offered], diagnosis[offered], bench, plan) if offered.any() else ()
            ):
                places = at.searchsorted(edit.at)
                fates[places] = FATES.index(edit.fate)
                if edit.labels is not None:
                    new_labels[places] = edit.labels
                if edit.delta is not None and edit.result is not None:
                    # Only the neural critic and a second step look at a treated sample again.
                    if remedy.repeatable or not critic.gives_verdict:
                        features[places] = extract(self.view, [edit.result], self.device)
                    energy[places] = (edit.delta / 255).square().sum((1, 2, 3))
                    for row, delta in zip(edit.at, edit.delta, strict=True):
                        store(f"delta-{row - start}", delta.numpy())
        store("fates", fates)
        store("new_labels", new_labels)
        store("findings", diagnosis.finding)
        if holding.job.critic_inputs.alters:
            store("features", features)
            store("energy", energy)
