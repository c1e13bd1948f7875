"""Files that tell a loader how many samples each shard has. They must be written anew."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mendata_ray.data.splits import split_of
from mendata_ray.data.storage import Storage

TIMM, OPEN_CLIP = ("_info.json", "info.json"), ("sizes.json", "__len__")
INDEXES = (*TIMM, *OPEN_CLIP)


def read_indexes(folder: str, storage: Storage) -> dict[str, Any]:
    found = {}
    for name in INDEXES:
        with suppress(ValueError, RecursionError):  # then no loader could read it either
            if storage.exists(f"{folder}/{name}"):
                found[name] = json.loads(storage.read(f"{folder}/{name}"))
    return found


def renewed(name: str, old: Any, lengths: Mapping[str, int], split: str) -> bytes:
    """`lengths` is by each shard's path under the index's folder."""
    index: Any = sum(lengths.values()) if name == "__len__" else dict(lengths)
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
        index = old | {"splits": {split: own}}
    return json.dumps(index, indent=1).encode()
