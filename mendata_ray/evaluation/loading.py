"""Labelled sets in memory, for training on."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.config import DataConfig
from mendata_ray.data.containers import Containers
from mendata_ray.data.images import BadSample
from mendata_ray.data.inputs.discovery import check_settings
from mendata_ray.data.inputs.gathering import gather
from mendata_ray.data.labels import Label, check_are_classes, listed_classes, match_classes
from mendata_ray.data.pieces import make_pieces
from mendata_ray.data.sample import refuse
from mendata_ray.data.sources import Inputs, with_unique_stems
from mendata_ray.data.storage import Storage
from mendata_ray.engine.scan import pixels_of
from mendata_ray.errors import InputError
from mendata_ray.method.training import Labelled, to_bytes

SIDES = (16, 64)  # victims see squares within this range


def load_sets(
    sets: list[tuple[Any, int | None]], config: DataConfig, storage: Storage, seed: int
) -> tuple[list[Labelled], list[str]]:
    """Each (data, limit) as at most `limit` random images of one size; and their classes' names."""
    met, loaded, side = Inputs(), [], 0
    for data, limit in sets:
        random = torch.Generator().manual_seed(seed)
        examples: dict[int, tuple[Tensor, Label]] = {}
        slots: list[int] = []
        for index, (image, label) in enumerate(_examples(data, config, storage, met)):
            side = side or min(max(min(image.shape[1:]), SIDES[0]), SIDES[1])
            if limit is None or index < limit:
                slots.append(index)
            elif (slot := int(torch.randint(index + 1, (), generator=random))) < limit:
                del examples[slots[slot]]  # reservoir sampling: one pass, bounded memory
                slots[slot] = index
            else:
                continue
            examples[index] = (_square(image, side), label)
        if not examples:
            raise InputError(
                f"{data!s:.200} holds no labelled images; `data.label` says where labels are."
            )
        loaded.append(list(examples.values()))
    counts = [Counter(label for _, label in examples) for examples in loaded]
    check_settings(config, met)
    listed = listed_classes(config.classes, met.class_lists)
    check_are_classes(sum(counts, Counter()), listed)
    classes, _ = match_classes(sum(counts[1:], Counter()), counts[0], listed)
    if len(classes.names) < 2:
        raise InputError("Retraining needs labels of two or more classes. Check `data.label`.")
    numbers = {name: number for number, name in enumerate(classes.names)}
    return [
        Labelled(
            torch.stack([image for image, _ in examples]),
            torch.tensor([numbers[classes.name(label)] for _, label in examples]),
            len(numbers),
        )
        for examples in loaded
    ], classes.names


def _square(image: Tensor, side: int) -> Tensor:
    if image.shape[1:] == (side, side):
        return image
    return to_bytes(
        F.interpolate(image[None].float(), (side, side), mode="bilinear", antialias=True)
    )[0]


def _examples(
    data: Any, config: DataConfig, storage: Storage, met: Inputs
) -> Iterator[tuple[Tensor, Label]]:
    with (
        tempfile.TemporaryDirectory(prefix="mendata-") as scratch,
        Containers(storage, config) as containers,
    ):
        inputs, _ = gather({"untrusted": data}, config, storage, Path(scratch))
        met.applied |= inputs.applied
        met.inapplicable |= inputs.inapplicable
        for where, names in inputs.class_lists.items():
            met.class_lists[f"{where} (again)" if where in met.class_lists else where] = names
        for piece in make_pieces(with_unique_stems(inputs.sources), {}, 2**26):
            for sample in storage.retrying(piece.name, lambda: list(containers.samples(piece))):  # noqa: B023
                try:
                    if sample.problem:
                        raise BadSample(sample.problem)
                    if sample.image and sample.label is not None:
                        yield pixels_of(sample.data, config), sample.label
                except BadSample as problem:
                    if config.on_error == "stop":
                        raise refuse(piece.name, sample.key, str(problem)) from None


def hold_out(data: Labelled, seed: int) -> tuple[Labelled, Labelled]:
    """Four fifths to train on, and a fifth to test on."""
    order = torch.randperm(len(data), generator=torch.Generator().manual_seed(seed))
    held = order < len(data) // 5
    return data[~held], data[held]


def thinned(data: Labelled, shares: list[float]) -> Labelled:
    """Uneven classes: each keeps the next share in the list, in a cycle."""
    kept = torch.zeros(len(data), dtype=torch.bool)
    for label in range(data.classes):
        rows = (data.labels == label).nonzero()[:, 0]
        kept[rows[: round(len(rows) * shares[label % len(shares)])]] = True
    return data[kept]
