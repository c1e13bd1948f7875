"""Plain functions as Ray tasks, one to a GPU or else to a CPU."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import ray

from mendata_ray.engine.cluster import process
from mendata_ray.engine.cluster.connection import worker_environment
from mendata_ray.engine.cluster.remote import plain_errors
from mendata_ray.engine.cluster.shape import live_nodes
from mendata_ray.storage.credentials import credentials

K = TypeVar("K")
Call = tuple[Callable[..., Any], *tuple[Any, ...]]


def _run(environment: Mapping[str, str], function: Callable[..., Any], *arguments: Any) -> Any:
    device = str(process.prepare(1, environment))
    return device, function(*arguments, device=device)


def has_gpus() -> bool:
    return any(node.get("GPU") for node in live_nodes())


def run_all(calls: Mapping[K, Call], gpu_share: float = 1) -> Iterator[tuple[K, Any]]:
    """Yields (key, `function(*arguments, device=…)`) as each call finishes."""
    gpus = gpu_share if has_gpus() else 0
    task: Any = ray.remote(num_cpus=1, num_gpus=gpus, runtime_env=worker_environment())(_run)
    running = {task.remote(credentials(), *call): key for key, call in calls.items()}
    try:
        while running:
            (done,), _ = ray.wait(list(running))
            with plain_errors():
                device, result = ray.get(done)
            if gpus and device == "cpu":
                warnings.warn(process.UNUSED_GPU, stacklevel=1)
            yield running.pop(done), result
    finally:
        for call in running if ray.is_initialized() else ():
            ray.cancel(call, force=True)
