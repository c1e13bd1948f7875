"""Labelled or captioned sets in memory, at the size that a victim trains on."""

import hashlib
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.training import Labelled, to_bytes
from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.evaluation.originals import Originals, Shrunk, shrunk
from mendata_ray.images.decoding import BadSample, decode, extension_of
from mendata_ray.sets.annotations.captions import captions_of
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.inputs.discovery import check_settings
from mendata_ray.sets.inputs.gathering import gather
from mendata_ray.sets.samples.class_lists import listed_classes
from mendata_ray.sets.samples.labels import Label, check_are_classes, match_classes
from mendata_ray.sets.samples.pieces import make_pieces
from mendata_ray.sets.samples.sample import refuse
from mendata_ray.sets.samples.sources import Inputs, with_unique_stems
from mendata_ray.storage.doorway import Storage

SIDES = (16, 64)  # victims see squares within this range


class Caption(str):
    """It takes the place of a label. Each different one counts as a class."""


class Example(NamedTuple):
    image: Tensor  # as a victim sees it
    label: Label
    start: int  # of its file, in the spool
    size: int
    is_exact: bool  # the file is a PNG of just those pixels


def load_sets(
    sets: list[tuple[Any, int | None]],
    config: DataConfig,
    storage: Storage,
    seed: int,
    folder: str | None = None,
    or_captions: bool = False,
) -> tuple[list[Labelled], list[str]]:
    """Each (data, limit) as at most `limit` random images of one size; and their classes' names.

    With `folder`, files that hold more than a victim sees are kept there, and the sets `Shrunk`.
    With `or_captions`, a set that has no labels is read by its captions.
    """
    met, side, loaded = Inputs(), 0, []
    with tempfile.TemporaryFile(prefix="mendata-") as spool:
        for data, limit in sets:
            reservoirs = {is_caption: Reservoir(limit, seed) for is_caption in (False, True)}
            for file, pixels, label in _examples(data, config, storage, met, or_captions):
                side = side or min(max(min(pixels.shape[:2]), SIDES[0]), SIDES[1])
                if (reservoir := reservoirs[isinstance(label, Caption)]).has_room():
                    is_exact = pixels.shape[:2] == (side, side) and extension_of(file) == "png"
                    image = shrunk(pixels, side) if folder else _resampled(pixels, side)
                    reservoir.add(Example(image, label, spool.tell(), len(file), is_exact))
                    spool.write(file if folder else b"")
            if not (examples := reservoirs[False].held or reservoirs[True].held):
                raise InputError(
                    f"{data!s:.200} holds no labelled images; `data.label` says where labels are."
                )
            loaded.append(list(examples.values()))
        small, names = _numbered(loaded, config, met)
        everything = [example for examples in loaded for example in examples]
        if folder is None or all(example.is_exact for example in everything):
            return small, names
        originals = Originals(storage, _keep(spool, everything, storage, folder), config.max_pixels)
    sizes = torch.tensor([example.size for example in everything])
    spans = torch.stack([sizes.cumsum(0) - sizes, sizes], 1).split(list(map(len, small)))
    return [
        Shrunk(data.images, data.labels, data.classes, originals, own)
        for data, own in zip(small, spans, strict=True)
    ], names


class Reservoir:
    """A random `limit` of a stream, in one pass and bounded memory."""

    def __init__(self, limit: int | None, seed: int) -> None:
        self.limit, self.random = limit, torch.Generator().manual_seed(seed)
        self.slots: list[int] = []
        self.held: dict[int, Example] = {}  # by place in the stream
        self.place = -1

    def has_room(self) -> bool:
        """For the next example. It is made by dropping another."""
        self.place += 1
        if self.limit is None or self.place < self.limit:
            self.slots.append(self.place)
            return True
        if (slot := int(torch.randint(self.place + 1, (), generator=self.random))) >= self.limit:
            return False
        del self.held[self.slots[slot]]
        self.slots[slot] = self.place
        return True

    def add(self, example: Example) -> None:
        self.held[self.place] = example


def _numbered(
    loaded: list[list[Example]], config: DataConfig, met: Inputs
) -> tuple[list[Labelled], list[str]]:
    counts = [Counter(example.label for example in examples) for examples in loaded]
    check_settings(config, met)
    are_captions = {isinstance(examples[0].label, Caption) for examples in loaded}
    if len(are_captions) > 1:
        raise InputError("One set has labels, and the other only captions. Check `data.label`.")
    numbers, names = _captions(counts) if True in are_captions else _classes(counts, config, met)
    return [
        Labelled(
            torch.stack([example.image for example in examples]),
            torch.tensor([numbers[example.label] for example in examples]),
            len(names),
        )
        for examples in loaded
    ], names


def _captions(counts: list[Counter[Label]]) -> tuple[dict[Label, int], list[str]]:
    names = [label for label in sum(counts, Counter()) if isinstance(label, Caption)]
    return {name: number for number, name in enumerate(names)}, [*names]


def _classes(
    counts: list[Counter[Label]], config: DataConfig, met: Inputs
) -> tuple[dict[Label, int], list[str]]:
    listed, labels = listed_classes(config.classes, met.class_lists), sum(counts, Counter())
    check_are_classes(labels, listed)
    classes, _ = match_classes(sum(counts[1:], Counter()), counts[0], listed)
    if len(classes.names) < 2:
        raise InputError("Retraining needs labels of two or more classes. Check `data.label`.")
    numbers = {name: number for number, name in enumerate(classes.names)}
    return {label: numbers[classes.name(label)] for label in labels}, classes.names


def _keep(spool: IO[bytes], examples: list[Example], storage: Storage, folder: str) -> str:
    """Copy the examples' files into one, named by its contents."""

    def files() -> Iterator[bytes]:
        for example in examples:
            spool.seek(example.start)
            yield spool.read(example.size)

    def copy() -> None:
        with storage.publish(url) as stored:
            stored.writelines(files())

    checksum = hashlib.sha256()
    for file in files():
        checksum.update(file)
    if not storage.exists(url := f"{folder}/{checksum.hexdigest()[:16]}.bin"):
        storage.retrying(url, copy)
    return url


def _resampled(pixels: np.ndarray, side: int) -> Tensor:
    """For a set whose files are not kept, so that nothing need match their pixels."""
    image = torch.from_numpy(pixels.copy()).permute(2, 0, 1)
    if image.shape[1:] == (side, side):
        return image
    return to_bytes(
        F.interpolate(image[None].float(), (side, side), mode="bilinear", antialias=True)
    )[0]


def _examples(
    data: Any, config: DataConfig, storage: Storage, met: Inputs, or_captions: bool
) -> Iterator[tuple[bytes, np.ndarray, Label]]:
    with (
        tempfile.TemporaryDirectory(prefix="mendata-") as scratch,
        Containers(storage, config) as containers,
    ):
        inputs = gather({"untrusted": data}, config, storage, Path(scratch)).inputs
        met.applied |= inputs.applied
        met.inapplicable |= inputs.inapplicable
        for where, names in inputs.class_lists.items():
            met.class_lists[f"{where} (again)" if where in met.class_lists else where] = names
        for piece in make_pieces(with_unique_stems(inputs.sources), {}, 2**26):
            for sample in storage.retrying(piece.name, lambda: list(containers.samples(piece))):  # noqa: B023
                try:
                    if sample.problem:
                        raise BadSample(sample.problem)
                    is_wanted = or_captions and (config.caption or sample.label is None)
                    captions = captions_of(sample, config.caption) if is_wanted else ()
                    label = Caption(captions[0]) if captions else sample.label
                    if sample.image and label is not None:
                        yield sample.data, decode(sample.data, config.max_pixels), label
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
