"""An output's shards as a WebDataset."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import webdataset
from webdataset.cache import FileCache, StreamingOpen

from mendata_ray.data.formats.streams import Streams
from mendata_ray.data.images import extension_of, is_image_name
from mendata_ray.data.storage import Storage


@dataclass(frozen=True)
class _Opener:
    """WebDataset's own opener knows no S3, runs shell commands, and ends a path at `#` or `?`."""

    storage: Storage

    def __call__(self, shards: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        for shard in shards:
            with (
                closing(Streams(self.storage, sys.maxsize)) as streams,
                streams.forward(shard["url"]) as tar,
            ):
                yield {"url": shard["url"], "stream": tar}


def _has_image(sample: dict[str, Any]) -> bool:
    files = ((name, data) for name, data in sample.items() if isinstance(data, bytes))
    return any(is_image_name(name) or extension_of(data) for name, data in files)


def web_dataset(shards: list[str], storage: Storage, has_strays: bool) -> webdataset.WebDataset:
    """Strays, such as a README that `same` kept in its shard, are passed over."""
    # A DataLoader may have more workers than there are shards, and then some get none.
    dataset = webdataset.WebDataset(
        shards, shardshuffle=False, nodesplitter=webdataset.split_by_node, empty_check=False
    )
    dataset.pipeline = [
        _Opener(storage) if isinstance(stage, StreamingOpen | FileCache) else stage
        for stage in dataset.pipeline
    ]
    return dataset.select(_has_image) if has_strays else dataset
