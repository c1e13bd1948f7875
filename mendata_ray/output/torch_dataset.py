"""A purified set as a map-style torch Dataset, whatever its `output.format`.

samples.parquet says which images were kept, and under which labels. They are found by their bytes,
so every format gives the same samples in the same order.
"""

import json
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from PIL import Image

from mendata_ray.config import DataConfig, load_config
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import decode, is_image_name
from mendata_ray.manifest import Manifest
from mendata_ray.output import folder
from mendata_ray.output.stored_images import images_in
from mendata_ray.redaction import redact
from mendata_ray.sets.formats.archives import source_kind
from mendata_ray.sets.inputs import stored_layout
from mendata_ray.sets.samples.sample import digest
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import join


class PurifiedImages(torch.utils.data.Dataset[tuple[Any, Any]]):
    """Each item is (image, target). The image is PIL's, in RGB, unless `transform` changes that.

    The target is a class's number, or −1 for none. In a set of captions it is the first caption,
    and in one of tags a row of 0 and 1. `classes` has the names, by number.
    """

    def __init__(
        self,
        output: str,
        manifest: Manifest,
        samples: pa.Table,
        storage: Storage,
        transform: Callable[[Image.Image], Any] | None,
    ) -> None:
        kept = samples.filter(pc.is_valid(samples["written_digest"]))
        self.transform, self._config = transform, load_config(manifest["config"]).data
        self.classes, self.targets = _targets(manifest, kept)
        self._digests = kept["written_digest"].to_numpy()
        self._paths: list[str] = []
        places = self._located(_urls(output, manifest, storage), storage, self._config)
        if lost := [at for at, own in enumerate(self._digests.tolist()) if own not in places]:
            raise InputError(
                f"{len(lost):,} image(s) of {redact(output)} are missing or have changed, such as "
                f"`{kept['path'][lost[0]]}`. Put the originals back, or purify again."
            )
        self._places = np.array([places[own] for own in self._digests.tolist()], np.int64)

    def _located(
        self, urls: Iterator[str], storage: Storage, config: DataConfig
    ) -> dict[int, tuple[int, int, int]]:
        """By digest: a file, an offset and a size. What cannot be read in place is copied."""
        wanted, places = set(self._digests.tolist()), {}
        with tempfile.NamedTemporaryFile(prefix="mendata-", delete=False) as copy:
            weakref.finalize(self, _remove, copy.name, os.getpid())
            self._paths.append(copy.name)
            for url in urls:
                for data, offset in images_in(url, storage, config):
                    if (own := digest(data)) not in wanted or own in places:
                        continue
                    if offset is None:
                        places[own] = (0, copy.tell(), copy.write(data))
                        continue
                    if self._paths[-1] != url:
                        self._paths.append(url)
                    places[own] = (len(self._paths) - 1, offset, len(data))
        return places

    def __len__(self) -> int:
        return len(self._digests)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        number, offset, size = self._places[index].tolist()
        with Path(self._paths[number]).open("rb") as file:
            file.seek(offset)
            data = file.read(size)
        if digest(data) != int(self._digests[index]):
            raise InputError(f"{self._paths[number]} has changed since the set was opened.")
        image, target = Image.fromarray(decode(data, self._config.max_pixels)), self.targets[index]
        if isinstance(target, list):
            target = torch.zeros(len(self.classes)).index_fill_(0, torch.tensor(target).long(), 1)
        return self.transform(image) if self.transform else image, target


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a loader's worker has only a copy of the data set
        Path(path).unlink(missing_ok=True)


def _targets(manifest: Manifest, kept: pa.Table) -> tuple[list[str], list[Any]]:
    labels = pc.coalesce(kept["new_label"], kept["label"]).to_pylist()
    if manifest["claims"] == "captions":
        return [], [(text or "").partition("\n")[0] for text in kept["caption"].to_pylist()]
    if manifest["claims"] == "tags":
        pairs = zip(kept["tags"].to_pylist(), labels, strict=True)
        tags = [own or ([label] if label else []) for own, label in pairs]
        numbers = {name: n for n, name in enumerate(sorted({x for own in tags for x in own}))}
        return list(numbers), [[numbers[tag] for tag in own] for own in tags]
    numbers = {own["name"]: own["number"] for own in manifest["classes"] if own["name"]}
    names = {number: name for name, number in numbers.items()}
    classes = [names.get(n, str(n)) for n in range(min(max(names, default=-1) + 1, 10**6))]
    return classes, [numbers.get(label, -1) for label in labels]


def _urls(output: str, manifest: Manifest, storage: Storage) -> Iterator[str]:
    """Of all files that may hold its images."""
    paths = [record["path"] for record in manifest["files"]]
    if folder.LISTING in paths:
        listing = storage.read(f"{output}/{folder.LISTING}").splitlines()
        paths += [own["path"] for own in map(json.loads, listing) if own.get("samples")]
    for path in paths:
        if path.startswith(("data/", "reference/")) and (source_kind(path) or is_image_name(path)):
            yield join(output, path)
    if manifest["settings"]["output.format"] == "edits":
        inputs = stored_layout.read(None, (), storage, output)
        sources = inputs.sources if inputs else []
        yield from dict.fromkeys(own.url for own in sources if own.container != "folder")
        for source in (own for own in sources if own.container == "folder"):
            yield from (join(source.url, file.path) for file in source.files if not file.problem)
