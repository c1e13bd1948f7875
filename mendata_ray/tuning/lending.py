"""A trial starts a run of its own, on a node that may have neither the models nor the hub."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import ray
from huggingface_hub import constants
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mendata_ray.engine.cluster import process
from mendata_ray.engine.cluster.remote import plain_errors
from mendata_ray.models import hub


def _files(url: str, models: str, inputs: str) -> dict[Path, bytes]:
    folder = hub.folder_of(url, models, inputs)
    paths = (path for pattern in hub.WANTED for path in folder.glob(pattern))
    return {path.relative_to(folder): path.read_bytes() for path in paths}


@dataclass(frozen=True)
class Lender:
    """The node on which it was made, and that process's cache of the hub."""

    node: str = field(default_factory=process.node)
    models: str = field(default_factory=lambda: constants.HF_HUB_CACHE)

    @contextmanager
    def lending(self) -> Iterator[None]:
        with tempfile.TemporaryDirectory(prefix="mendata-") as scratch:

            @cache
            def borrowed(url: str, inputs: str) -> Path:
                there = NodeAffinitySchedulingStrategy(self.node, soft=False)
                task: Any = ray.remote(num_cpus=0)(_files)
                task = task.options(scheduling_strategy=there)
                with plain_errors():
                    files = ray.get(task.remote(url, self.models, inputs))
                folder = Path(tempfile.mkdtemp(dir=scratch))
                for path, data in files.items():
                    (folder / path).parent.mkdir(exist_ok=True)
                    (folder / path).write_bytes(data)
                return folder

            hub.borrowed = borrowed if process.node() != self.node else None
            try:
                yield
            finally:
                hub.borrowed = None
