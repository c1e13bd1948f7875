"""An output as a WebDataset, of which each rank and each loader worker gets an even share."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import Any

import webdataset
from webdataset.tariterators import group_by_keys, tar_file_expander
from webdataset.utils import pytorch_worker_info

from mendata_ray.images.decoding import extension_of, is_image_name
from mendata_ray.redaction import redact
from mendata_ray.sets.formats.streams import Streams
from mendata_ray.storage.doorway import Storage

Samples = Iterable[dict[str, Any]]


@dataclass(frozen=True)
class _Share:
    """A stretch of the samples. It may begin and end inside a part, so any number can share."""

    counts: Sequence[int]  # of each part's samples
    read: Callable[[int], Samples]  # one part
    ranks: tuple[int, int]  # a spawned loader worker may not know its rank, so it is noted early

    def __iter__(self) -> Iterator[dict[str, Any]]:
        rank, ranks, worker, workers = pytorch_worker_info()
        own = range(sum(self.counts))
        for place, among in ((rank, ranks) if ranks > 1 else self.ranks, (worker, workers)):
            own = own[len(own) * place // among : len(own) * (place + 1) // among]
        for part, end in enumerate(accumulate(self.counts)):
            start = end - self.counts[part]
            if max(own.start, start) < min(own.stop, end):
                stop = own.stop - start if own.stop < end else None
                yield from islice(self.read(part), max(own.start - start, 0), stop)


class Purified(webdataset.WebDataset):
    """WebDataset's own stages know no S3, run shell commands, and share out only whole shards."""

    def __init__(self, counts: Sequence[int], read: Callable[[int], Samples]) -> None:
        share = _Share(counts, read, pytorch_worker_info()[:2])
        webdataset.DataPipeline.__init__(self, share.__iter__)


@dataclass(frozen=True)
class ShardReader:
    shards: Sequence[str]
    storage: Storage

    def __call__(self, part: int) -> Samples:
        """Strays, such as a README that `same` kept in its shard, are passed over."""
        url = self.shards[part]
        with closing(Streams(self.storage, sys.maxsize)) as streams, streams.forward(url) as tar:
            files = tar_file_expander([{"url": redact(url), "stream": tar}])
            yield from filter(_has_image, group_by_keys(files))


def _has_image(sample: dict[str, Any]) -> bool:
    files = ((name, data) for name, data in sample.items() if isinstance(data, bytes))
    return any(is_image_name(name) or extension_of(data) for name, data in files) or "cls" in sample
