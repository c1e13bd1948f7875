"""A round's work on pixels. Only the samples that it concerns are fetched."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.data.pieces import Piece
from mendata_ray.data.reader import Reader, changed_since_scan, digest
from mendata_ray.data.state import AddArray
from mendata_ray.data.storage import Arrays
from mendata_ray.engine.holding import Holding
from mendata_ray.engine.scan import pixels_of
from mendata_ray.method.extractor import Extractor, by_shape, extract, halving, upload
from mendata_ray.method.filter_step import filter_step, profile
from mendata_ray.method.gradient_step import gradient_step
from mendata_ray.method.scoring import differentiable_score

WAITING_PIXELS = 2**21
Profiles = dict[tuple[int, int], tuple[int, ndarray]]  # (selected or not, class): count and sum


@dataclass(frozen=True)
class Batch:
    at: ndarray  # rows of the worker's table
    images: Tensor  # (n, 3, height, width) bytes, as supplied
    delta: Tensor


@dataclass(frozen=True)
class Perturber:
    holding: Holding
    reader: Reader
    extractor: Extractor
    device: torch.device

    def fetch(self, piece: Piece, at: ndarray) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Row, image and δ, in the order of storage."""
        holding, stored = self.holding, self.holding.stored
        at = at[stored["offset"][at].argsort()]
        found = self.reader.images(
            piece, stored["offset"][at].tolist(), stored["size"][at].tolist()
        )
        for row, data, delta in zip(at, found, holding.deltas(piece.index, at), strict=True):
            if digest(data) != stored["digest"][row]:
                raise changed_since_scan(piece)
            image = pixels_of(data, holding.job.config.data)
            yield row, image, torch.zeros(image.shape) if delta is None else delta

    def _batches(self, piece: Piece, at: ndarray) -> Iterator[Batch]:
        """Same-shaped images together, with a bounded number of pixels waiting."""
        waiting, pixels = [], 0
        for count, sample in enumerate(self.fetch(piece, at), 1):
            waiting.append(sample)
            pixels += sample[1][0].numel()
            if pixels >= WAITING_PIXELS or count == len(at):
                for alike in by_shape(image.shape for _, image, _ in waiting):
                    size = self.extractor.batch_size(waiting[alike[0]][1])
                    for part in np.array_split(alike, -(-len(alike) // size)):
                        rows, images, deltas = zip(*(waiting[i] for i in part), strict=True)
                        yield Batch(np.array(rows), torch.stack(images), torch.stack(deltas))
                waiting, pixels = [], 0

    def profiles(self, work: list[tuple[Piece, ndarray]], selected: ndarray) -> Profiles:
        totals: Profiles = {}
        for batch in (batch for piece, at in work for batch in self._batches(piece, at)):
            profiles = profile(batch.images + batch.delta).double().numpy()
            for row, one in zip(batch.at, profiles, strict=True):
                cell = (int(selected[row]), int(self.holding.table.labels[row]))
                count, total = totals.get(cell, (0, 0))
                totals[cell] = (count + 1, total + one)
        return totals

    def step(
        self, piece: Piece, at: ndarray, critic: Arrays, filters: Arrays | None, store: AddArray
    ) -> None:
        """Store the new δ of these rows, its energy, and the features of x + δ.

        `filters` holds `labels`, ascending, and their `designs`. Without it, a gradient step.
        """
        table, start = self.holding.table, self.holding.spans[piece.index].start
        features, energy = table.features[at], self.holding.energy[at]
        for batch in self._batches(piece, at):
            labels, places = table.labels[batch.at], at.searchsorted(batch.at)
            if filters is None:
                deltas = self._on_device(self._descent(critic), batch, labels)
                moved = batch.images + deltas
            else:
                own = filters["designs"][filters["labels"].searchsorted(labels)]
                deltas = self._on_device(lambda x, d, f: filter_step(x + d, f) - x, batch, own)
                moved = (batch.images + deltas).round()  # final, and rounding shows in a spectrum
            features[places] = extract(self.extractor, [moved], self.device)
            energy[places] = (deltas / 255).square().sum((1, 2, 3))
            for row, delta in zip(batch.at, deltas, strict=True):
                store(f"delta-{row - start}", delta.numpy())
        store("features", features)
        store("energy", energy)

    def _on_device(self, step: Callable[..., Tensor], batch: Batch, guide: ndarray) -> Tensor:
        parts = (batch.images, batch.delta, torch.from_numpy(guide))
        return halving(step, *(upload(part, self.device) for part in parts)).cpu()

    def _descent(self, critic: Arrays) -> Callable[..., Tensor]:
        f, config = self.extractor, self.holding.job.config.step

        def descend(images: Tensor, delta: Tensor, labels: Tensor) -> Tensor:
            def h(moved: Tensor) -> Tensor:
                return differentiable_score(critic, f(*f.view(moved)), labels)

            return gradient_step(h, images, delta, config.lr, config.decay)

        return descend
