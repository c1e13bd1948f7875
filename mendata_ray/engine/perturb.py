"""One round's work on the selected samples of one piece."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.data.pieces import Piece
from mendata_ray.data.reader import Reader, changed_since_scan, digest
from mendata_ray.data.storage import Arrays
from mendata_ray.engine.holding import Holding
from mendata_ray.engine.scan import pixels_of
from mendata_ray.method.extractor import Extractor, by_shape, extract, halving, upload
from mendata_ray.method.scoring import differentiable_score
from mendata_ray.method.steps import filter_step, gradient_step, power_profile

BATCH_PIXELS = 2**21


@dataclass(frozen=True)
class Batch:
    at: ndarray  # rows of the worker's table
    images: Tensor  # (n, 3, height, width) bytes, as supplied
    delta: Tensor


def fetch(
    holding: Holding, reader: Reader, piece: Piece, at: ndarray
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Row, image and δ, in the order of storage."""
    stored = holding.stored
    at = at[stored["offset"][at].argsort()]
    images = reader.images(piece, stored["offset"][at].tolist(), stored["size"][at].tolist())
    for row, data, delta in zip(at, images, holding.deltas(piece.index, at), strict=True):
        if digest(data) != stored["digest"][row]:
            raise changed_since_scan(piece)
        image = pixels_of(data, holding.job.config.data)
        yield row, image, torch.zeros(image.shape) if delta is None else delta


def batches(samples: Iterator[tuple[int, Tensor, Tensor]], extractor: Extractor) -> Iterator[Batch]:
    """Same-shaped images together, with a bounded number of pixels waiting."""
    while True:
        waiting, pixels = [], 0
        for sample in samples:
            waiting.append(sample)
            pixels += sample[1][0].numel()
            if pixels >= BATCH_PIXELS:
                break
        if not waiting:
            return
        for alike in by_shape([image for _, image, _ in waiting], extractor.batch_size):
            at, images, deltas = zip(*(waiting[i] for i in alike), strict=True)
            yield Batch(np.array(at), torch.stack(images), torch.stack(deltas))


def profile_sums(
    holding: Holding, found: Iterator[Batch], selected: ndarray
) -> dict[tuple[int, int], tuple[int, ndarray]]:
    """By (selected or not, class): the number of images, and their summed power profiles."""
    totals: dict[tuple[int, int], tuple[int, ndarray]] = {}
    for batch in found:
        profiles = power_profile(batch.images + batch.delta).double().numpy()
        for row, profile in zip(batch.at, profiles, strict=True):
            cell = (int(selected[row]), int(holding.table.labels[row]))
            count, total = totals.get(cell, (0, 0))
            totals[cell] = (count + 1, total + profile)
    return totals


@dataclass(frozen=True)
class Stepper:
    holding: Holding
    extractor: Extractor
    device: torch.device
    critic: Arrays
    filters: Arrays | None  # `labels`, ascending, and their `gains`

    def __call__(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The new δ, and the features of x + δ."""
        labels = self.holding.table.labels[batch.at]
        if self.filters is None:
            step, guide = self._descend, torch.from_numpy(labels)
        else:
            gains = self.filters["gains"][self.filters["labels"].searchsorted(labels)]
            step, guide = self._filter, torch.from_numpy(gains)
        parts = (upload(part, self.device) for part in (batch.images, batch.delta, guide))
        delta = halving(step, *parts).cpu()
        moved = batch.images + delta
        if self.filters is not None:  # its result is final, and rounding is part of the spectrum
            moved = moved.round()
        return delta, extract(self.extractor, moved.unbind(), self.device)

    @staticmethod
    def _filter(images: Tensor, delta: Tensor, gains: Tensor) -> Tensor:
        return filter_step(images + delta, gains) - images

    def _descend(self, images: Tensor, delta: Tensor, labels: Tensor) -> Tensor:
        def h(moved: Tensor) -> Tensor:
            features = self.extractor(*self.extractor.view(moved))
            return differentiable_score(self.critic, features, labels)

        config = self.holding.job.config.step
        return gradient_step(h, images, delta, config.lr, config.decay)
