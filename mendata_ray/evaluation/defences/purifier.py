"""The product's own engine as a defence: shards in, `purify`, shards out."""

import uuid
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mendata_ray.api import purify
from mendata_ray.classifiers.training import Labelled
from mendata_ray.config import Config, load_config
from mendata_ray.evaluation.defences.base import Defence, Split
from mendata_ray.evaluation.originals import Shrunk, shrunk
from mendata_ray.images.decoding import decode
from mendata_ray.result import Result
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sources import Source
from mendata_ray.storage.doorway import Storage


@dataclass(frozen=True, kw_only=True)
class Mendata(Defence):
    """It starts actors of its own, so the driver calls `purify_split` in place of `prepare`."""

    config: str = "default"
    overrides: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def settings(self) -> Config:
        """Read once, by the driver: the workers may not have the file."""
        return load_config(self.config, self.overrides)


def purify_split(
    split: Split, config: Config, scratch: str, seed: int, captions: list[str] | None = None
) -> tuple[Split, Result]:
    """`scratch` is a folder that every node can reach. `seed` is for a config that has none.

    With `captions`, the engine is given those and not the labels.
    """
    output, storage = f"{scratch}/{uuid.uuid4().hex}", Storage(config.storage)
    rows = {
        "reference": split.reference.nonzero()[:, 0],
        "untrusted": (~split.reference).nonzero()[:, 0],
    }
    sets = {role: _as_input(split.data, at, captions) for role, at in rows.items() if len(at)}
    # These said how to read the user's files, and would not fit the shards made here.
    unset = dict.fromkeys(
        (
            "data.classes",
            "data.image",
            "data.label",
            "data.split",
            "data.caption",
            "data.supplier",
            "data.key",
            "previous",
        )
    )
    if config.data.label == "none":
        del unset["data.label"]
    seed = seed if config.seed is None else config.seed
    config = load_config(config, {"output.format": "shards", "seed": seed, **unset})
    try:
        result = purify(**sets, output=output, config=config, progress=False)
        samples = result.samples().to_pydict()
        fates = dict(zip(samples["key"], samples["fate"], strict=True))
        images, kept = split.data.images.clone(), torch.zeros_like(split.kept)
        labels, side = split.data.labels.clone(), images.shape[-1]
        with Containers(storage, config.data) as containers:
            for shard in result.shards:
                for sample in containers.samples(
                    Piece(0, Source("untrusted", shard, shard, 0, ""), 0)
                ):
                    role, _, index = sample.key.partition("-")
                    row = rows[role][int(index)]
                    kept[row] = True
                    if fates[sample.key] == "relabelled":
                        labels[row] = int(sample.fields["cls"])
                    if fates[sample.key] == "perturbed":
                        images[row] = shrunk(decode(sample.data, config.data.max_pixels), side)
    finally:
        storage.remove(output)
    return Split(Labelled(images, labels, split.data.classes), split.reference, kept), result


def _as_input(data: Labelled, rows: Tensor, captions: list[str] | None) -> Any:
    data = data[rows]
    images = data.files() if isinstance(data, Shrunk) else data.images
    if captions is None:
        return zip(images, data.labels, strict=True)
    return ({"image": x, "caption": captions[row]} for x, row in zip(images, rows, strict=True))
