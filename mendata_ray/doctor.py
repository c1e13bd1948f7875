"""`mendata doctor`: would a run work here, and how fast? Every check is of the real thing."""

import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import ray
import torch
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
from torch import Tensor

from mendata_ray.config import Config
from mendata_ray.engine.cluster import process
from mendata_ray.engine.cluster.connection import connected, worker_environment
from mendata_ray.engine.cluster.remote import Parcel, sent_once
from mendata_ray.engine.cluster.shape import helped_now, shape_to_start
from mendata_ray.errors import MendataError
from mendata_ray.method.views import extraction
from mendata_ray.method.views.base import View
from mendata_ray.models import text
from mendata_ray.models.choice import text_source, view_of
from mendata_ray.redaction import redact
from mendata_ray.storage.credentials import credentials
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute, check_writable
from mendata_ray.synthetic import shapes

SIDES, IMAGES = (32, 224), 32  # pixels, and how many of each are compared
AGREEMENT = 0.1  # how far a device may be from the CPU, as a share of how far images lie apart
TIMED = 1.0  # seconds
CPU = torch.device("cpu")


class Check(NamedTuple):
    passed: bool
    what: str
    found: str

    def __str__(self) -> str:
        return f"{'ok' if self.passed else 'FAILED':8}{self.what}: {self.found}"


def examine(config: Config, output: str | None, address: str | None) -> Iterator[Check]:
    view = None
    try:
        view = view_of(config)
        yield Check(True, "Image models", ", ".join(view.layout.looks))
    except MendataError as error:
        yield Check(False, "Image models", str(error))
    if view is not None and view.layout.networks and config.data.caption != "none":
        yield _text_model(config)
    store = (Storage(config.storage), absolute(output)) if output else None
    try:
        with connected(address):
            shape = helped_now(shape_to_start(config.engine, 2**30)[0], config.engine, 2**30)
            nodes = [node for node in ray.nodes() if node["Alive"]]
            found = f"{ray.__version__} on {len(nodes)} node(s). A large set would get {shape}"
            yield Check(True, "Ray", found)
            yield from _on_nodes(nodes, view, store, config.engine.startup_seconds)
    except MendataError as error:
        yield Check(False, "Ray", str(error))


def _text_model(config: Config) -> Check:
    try:
        text.load(source := text_source(config))
    except MendataError as error:
        return Check(False, "Text model", f"{error} Without captions, set `data.caption=none`.")
    return Check(True, "Text model", source.partition("@")[0])


def _on_nodes(
    nodes: list[dict[str, Any]], view: View | None, store: tuple[Storage, str] | None, wait: float
) -> Iterator[Check]:
    sent, calls = sent_once(Parcel(view)), {}
    for node in (node for node in nodes if {"CPU", "GPU"} & node["Resources"].keys()):
        gpus = int(node["Resources"].get("GPU", 0))
        task: Any = ray.remote(num_cpus=0, num_gpus=gpus, runtime_env=worker_environment())(_node)
        there = task.options(
            scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], False)
        )
        calls[there.remote(sent, store, gpus, credentials())] = node["NodeManagerAddress"]
    done, waiting = ray.wait(list(calls), num_returns=len(calls), timeout=wait)
    for call in waiting:
        ray.cancel(call, force=True)
    for call, name in calls.items():
        try:
            late = Check(False, "Node", f"no answer in {wait:g} s. Other jobs may hold its GPUs.")
            checks = ray.get(call) if call in done else [late]
        except RayError as error:
            checks = [Check(False, "Node", str(error).strip().splitlines()[-1])]
        where = f" on {name}" if len(calls) > 1 else ""
        yield from (check._replace(what=check.what + where) for check in checks)


def _node(
    sent: Parcel[View | None],
    store: tuple[Storage, str] | None,
    gpus: int,
    secrets: Mapping[str, str],
) -> list[Check]:
    process.prepare(1, secrets)
    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    checks = [Check(free > 2**30, "TMPDIR", f"{free / 1e9:,.0f} GB free in {folder}")]
    checks += [_store(*store)] if store else []
    devices = process.gpus()
    if torch.device("cuda") in devices:
        devices = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    if gpus and not devices:
        found = f"Ray has {gpus}, and torch {torch.__version__} sees none. Install its CUDA build."
        checks.append(Check(False, "GPU", found))
    if (view := sent.opened()) is not None:
        checks += [device_check(view, device) for device in (CPU, *devices)]
    return checks


def _store(storage: Storage, folder: str) -> Check:
    url, content = f"{folder}/.doctor-{uuid.uuid4().hex}", b"a trial"
    try:
        check_writable(folder)
        storage.write(url, content)
        is_same = storage.read(url) == content
        storage.remove(url)
    except MendataError as error:
        return Check(False, "Store", str(error))
    return Check(is_same, "Store", f"a file was written to {redact(folder)}, and read back")


def device_check(view: View, device: torch.device) -> Check:
    name = "One CPU core" if device == CPU else f"GPU {device}"
    if fault := process.fault_of(device):
        return Check(False, name, f"{fault}. Install a build of torch that supports it.")
    speeds, worst = [], 0.0
    try:
        for side in SIDES:
            images = shapes(IMAGES, seed=0, side=side).images
            expected = extraction.extract(view.to(CPU), [images], CPU)
            found = extraction.extract(view.to(device), [images], device)
            worst = max(worst, *_disagreements(found, expected, view))
            speeds.append(f"{_speed(view, images, device):,.0f} of {side} px")
    except (RuntimeError, NotImplementedError) as error:
        return Check(False, name, str(error).strip().partition("\n")[0])
    words = f"images a second, without decoding: {', '.join(speeds)}"
    if device != CPU or worst > AGREEMENT:
        words += f". Its features are {worst:.1%} from the CPU's, where {AGREEMENT:.0%} would do"
    return Check(worst <= AGREEMENT, name, words)


def _disagreements(found: Tensor, expected: Tensor, view: View) -> Iterator[float]:
    for columns in (*view.layout.looks.values(), *view.layout.networks):
        spread = (expected - expected.mean(0))[:, columns].norm()
        yield float(((found - expected)[:, columns].norm() / spread).nan_to_num(torch.inf))


def _speed(view: View, images: Tensor, device: torch.device) -> float:
    batches = [view.condense(images)] * extraction.roominess(device)
    groups, _ = extraction.joined(batches)
    extraction.run(view, groups, device)  # the first of a size is slow
    start, count = time.perf_counter(), 0
    while (seconds := time.perf_counter() - start) < TIMED:
        count += len(extraction.run(view, groups, device))
    return count / seconds
