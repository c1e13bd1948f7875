"""Joining or starting Ray, and fitting workers to what it has."""

import logging
import math
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray._private import ray_constants

from mendata_ray.config import EngineConfig
from mendata_ray.errors import InputError, MendataError

Resources = Mapping[str, float]
CPU_CHOICES = (8, 6, 4, 3, 2, 1, 0.5)  # for one worker, when the user leaves it open
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


@contextmanager
def connected(address: str | None = None) -> Iterator[None]:
    """Use the Ray that this process has, else the one at `address`, else a private one."""
    if ray.is_initialized():
        yield
        return
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    try:
        if address == "local":
            with _private_ray():
                yield
        else:
            _join(address)
            yield
    finally:
        ray.shutdown()


def _join(address: str) -> None:
    host, _, port = address.rpartition("://")[2].rpartition(":")
    try:
        if port.isdigit():  # Ray itself would keep trying for minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
        ray.init(address, **_QUIET)
    except (OSError, ValueError, ray.exceptions.RayError) as error:
        raise InputError(
            f"Ray cannot be reached at {address} ({error}). Check the address and the cluster's "
            "token, or leave the address out to run on this machine."
        ) from None


@contextmanager
def _private_ray() -> Iterator[None]:
    """Loopback only, with no dashboard, telemetry or cloud probes.

    A Ray head asks cloud metadata addresses where it is, unless ~/ray_bootstrap_config.yaml
    exists. So it gets a home with that file, and links to everything in the real one.
    """
    with tempfile.TemporaryDirectory(prefix="mendata-home-") as folder:
        home = Path(folder)
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        (home / ".ray").mkdir()  # Ray refuses a link here
        _copy_token(Path.home(), home)
        for entry in Path.home().glob("*"):
            with suppress(OSError):
                (home / entry.name).symlink_to(entry)
        private = {
            "HOME": folder,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_enable_output_error_log_if_still_retry": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # means loopback, on Linux too
        }
        # Ray read these two from the environment when it was imported.
        constants = {"ENABLE_RAY_CLUSTER": False, "RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
        try:
            with _setting(os.environ, private), _setting(vars(ray_constants), constants):
                ray.init("local", include_dashboard=False, **_QUIET)
        except (OSError, RuntimeError) as error:
            raise MendataError(f"Ray did not start on this machine: {error}") from None
        _copy_token(home, Path.home())  # this process has cached it, and may start Ray again
        try:
            yield
        finally:
            ray.shutdown()  # while its home still exists


def _copy_token(home: Path, other_home: Path) -> None:
    token, copy = (folder / ".ray" / "auth_token" for folder in (home, other_home))
    if not copy.exists():
        with suppress(OSError):
            copy.parent.mkdir(exist_ok=True)
            shutil.copy2(token, copy)


@contextmanager
def _setting(target: MutableMapping[str, Any], values: Mapping[str, Any]) -> Iterator[None]:
    before = {name: target[name] for name in values if name in target}
    target.update(values)
    try:
        yield
    finally:
        for name in values:
            del target[name]
        target.update(before)


@dataclass(frozen=True)
class Shape:
    workers: int
    cpus: float
    gpus: float

    def room(self, nodes: Sequence[Resources]) -> int:
        """How many such workers these nodes can hold."""
        needs = {name: x for name, x in (("CPU", self.cpus), ("GPU", self.gpus)) if x}
        return sum(min(int(node.get(k, 0) / x + 1e-6) for k, x in needs.items()) for node in nodes)

    def __str__(self) -> str:
        gpus = f" and {self.gpus:g} GPU" if self.gpus else ""
        return f"{self.workers} worker(s) with {self.cpus:g} CPU{gpus} each"


def live_nodes() -> list[Resources]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def choose_shape(config: EngineConfig, nodes: Sequence[Resources], useful: int) -> Shape:
    """One worker per GPU, or else per CPU, up to the `useful` number."""
    cpus, gpus = (sum(node.get(name, 0) for node in nodes) for name in ("CPU", "GPU"))
    gpu = config.gpus_per_worker
    if gpu is None:
        gpu = int(10_000 / math.ceil((config.workers or gpus) / gpus)) / 10_000 if gpus else 0
    workers = config.workers or max(
        1, min(useful, Shape(1, config.cpus_per_worker or 1, gpu).room(nodes))
    )
    choices = [config.cpus_per_worker] if config.cpus_per_worker else CPU_CHOICES
    for cpu in choices:
        if Shape(workers, cpu, gpu).room(nodes) >= workers:
            return Shape(workers, cpu, gpu)
    wanted = Shape(workers, config.cpus_per_worker or 1, gpu)
    if config.autoscale:
        return wanted
    raise InputError(
        f"The cluster is too small for {wanted}: it has {cpus:g} CPUs and {gpus:g} GPUs. Lower "
        "--workers, `engine.cpus_per_worker` or `engine.gpus_per_worker`, or set "
        "`engine.autoscale=true` if nodes will be added on demand."
    )
