"""Files that tell a loader how many samples each shard has. They must be written anew."""

import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from mendata_ray.sets.samples.sources import File
from mendata_ray.sets.samples.splits import split_of
from mendata_ray.storage.doorway import Storage

TIMM, OPEN_CLIP = ("_info.json", "info.json"), ("sizes.json", "__len__")
INDEXES = (*TIMM, *OPEN_CLIP)
CARDS = ("README.md", "dataset_info.json", "dataset_infos.json")  # of Hugging Face data sets
_COUNT = re.compile(
    rb'(\bname"?: *"?(\w+)"?,?\s+(?:"?num_bytes"?: *[\d.]+,?\s+)?"?num_examples"?: *)(\d+)'
)


def read_indexes(folder: str, storage: Storage) -> dict[str, Any]:
    found = {}
    for name in INDEXES:
        with suppress(ValueError, RecursionError):  # then no loader could read it either
            if storage.exists(f"{folder}/{name}"):
                found[name] = json.loads(storage.read(f"{folder}/{name}"))
    return found


def renewed(
    name: str, old: Any, lengths: Mapping[str, int], split: str, others: Collection[str]
) -> bytes:
    """`lengths` is by each shard's path under the index's folder. The `others` are only copied."""
    carried = {k: n for k, n in old.items() if k in others} if isinstance(old, dict) else {}
    index: Any = sum(lengths.values()) if name == "__len__" else carried | dict(lengths)
    if name in TIMM:
        old = old if isinstance(old, dict) else {}
        splits = old["splits"] if isinstance(old.get("splits"), dict) else {}
        split = next((name for name in splits if split_of(name) == split), split)
        own = splits.get(split)
        own = (own if isinstance(own, dict) else {}) | {
            "name": split,
            "num_samples": sum(lengths.values()),
            "filenames": list(lengths),
            "shard_lengths": list(lengths.values()),
        }
        index = old | {"splits": (splits if others else {}) | {split: own}}
    return json.dumps(index, indent=1).encode()


def states_counts(file: File) -> bool:
    return file.path.rpartition("/")[2] in CARDS and file.size < 2**24


class Recount(NamedTuple):
    """`load_dataset` refuses a split that has another length than its card says."""

    split: str
    before: int
    after: int

    def applied(self, card: bytes) -> bytes:
        def count(match: re.Match[bytes]) -> bytes:
            is_it = split_of(match[2].decode()) == self.split and int(match[3]) == self.before
            return match[1] + b"%d" % self.after if is_it else match[0]

        return _COUNT.sub(count, card)
