"""Fitting workers to what the cluster has, and asking it for more."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import ray
from ray.util import (
    get_current_placement_group,
    placement_group,
    placement_group_table,
    remove_placement_group,
)

from mendata_ray.config import EngineConfig
from mendata_ray.errors import InputError

Resources = Mapping[str, float]
CPU_CHOICES = (8, 6, 4, 3, 2, 1, 0.5)  # for one worker, when the user leaves it open
HELPERS = 64  # the most for one GPU. A fast one takes what some 50 cores decode
SETTLING = 2.0  # seconds that Ray may take to show resources as free again


@dataclass(frozen=True)
class Shape:
    workers: int
    cpus: float
    gpus: float
    helpers: int = 0  # of one CPU each. With any, the workers reserve none and share theirs

    @property
    def threads(self) -> int:
        """Of a worker. Its helpers are idle whenever it has use for many."""
        return max(1, int(self.cpus), min(self.helpers // self.workers, CPU_CHOICES[0]))

    @property
    def needs(self) -> dict[str, float]:
        """Of one worker."""
        return {name: x for name, x in (("CPU", self.cpus), ("GPU", self.gpus)) if x}

    def room(self, nodes: Sequence[Resources]) -> int:
        """How many such workers these nodes can hold."""
        return sum(min(_times(x, name, node) for name, x in self.needs.items()) for node in nodes)

    def fits(self, nodes: Sequence[Resources]) -> bool:
        return self.room(nodes) >= self.workers and HELPER.room(nodes) >= self.helpers

    def __str__(self) -> str:
        if self.helpers:
            return (
                f"{self.workers} worker(s) with {self.gpus:g} GPU each, fed by {self.helpers} CPUs"
            )
        gpus = f" and {self.gpus:g} GPU" if self.gpus else ""
        return f"{self.workers} worker(s) with {self.cpus:g} CPU{gpus} each"


HELPER = Shape(1, 1, 0)


def _times(need: float, name: str, node: Resources) -> int:
    # Ray takes a share of a GPU from one device: what two have left over cannot be added up.
    devices, rest = divmod(node.get(name, 0), 1) if name == "GPU" else (0, node.get(name, 0))
    return int(devices) * int(1 / need + 1e-6) + int(rest / need + 1e-6)


def live_nodes() -> list[Resources]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def free_nodes() -> list[Resources]:
    """What other jobs have left of each node."""
    try:
        from ray._private.state import available_resources_per_node

        return list(available_resources_per_node().values())
    except (ImportError, AttributeError, ray.exceptions.RaySystemError):
        # Ray's public figure is for the whole cluster, so take each node to be as busy as any.
        free, total = ray.available_resources(), ray.cluster_resources()
        return [
            {k: x * free.get(k, 0) / total[k] for k, x in n.items() if total.get(k)}
            for n in live_nodes()
        ]


def shape_for_now(config: EngineConfig, useful: int) -> Shape:
    """`choose_shape`, on the part of the cluster that is free."""
    ideal = choose_shape(config, live_nodes(), useful)
    if get_current_placement_group() is not None:  # what it reserved does not count as free
        return ideal
    return within(ideal, _free_once_settled(ideal), config)


def shape_to_start(config: EngineConfig, useful: int) -> tuple[Shape, int]:
    """Also how many workers to grow to. A cluster that scales is not held to the nodes it has."""
    if not config.autoscale:
        return (shape := shape_for_now(config, useful)), shape.workers
    # The first node shows what kind the others will be, and whether they have GPUs.
    first = Shape(1, config.cpus_per_worker or 1, config.gpus_per_worker or 0)
    if not first.fits(live_nodes()) and not places_within(first, config.startup_seconds):
        raise InputError(
            f"No node that can hold {first} came within {config.startup_seconds:g} s. Check the "
            "autoscaler, or raise `engine.startup_seconds`."
        )
    most = config.workers or useful
    return shape_for_now(config.model_copy(update={"workers": None}), most), most


def places_within(shape: Shape, seconds: float) -> int:
    """Ask for room for its workers, and wait. Returns how many of them there is room for."""
    deadline = time.monotonic() + seconds
    with closing(Vacancies(shape, shape.workers)) as vacancies:
        while (found := vacancies.found()) < shape.workers and time.monotonic() < deadline:
            time.sleep(0.5)
    return found


def _free_once_settled(wanted: Shape) -> list[Resources]:
    deadline = time.monotonic() + SETTLING
    while not wanted.fits(free := free_nodes()) and time.monotonic() < deadline:
        time.sleep(0.05)
    return free


def helped(shape: Shape, config: EngineConfig, free: Sequence[Resources], useful: int) -> Shape:
    """One process cannot decode all that a GPU can take, so the free cores get one each."""
    most = min(HELPER.room(free), useful, math.ceil(HELPERS * shape.gpus * shape.workers))
    if config.cpus_per_worker or most <= shape.workers:
        return shape
    fed = replace(shape, cpus=0, helpers=most)
    return fed if fed.fits(free) else shape  # nodes that are yet to come bring their own cores


def helped_now(shape: Shape, config: EngineConfig, useful: int) -> Shape:
    if not shape.gpus or get_current_placement_group() is not None:
        return shape
    every_core = replace(HELPER, workers=HELPER.room(live_nodes()))
    return helped(shape, config, _free_once_settled(every_core), useful)


def pairing(helpers: Sequence[str], workers: Sequence[str]) -> list[int]:
    """Given the node of each, the worker that each helper feeds. Images should stay on a node."""
    fed, chosen = [0] * len(workers), {}
    for helper in sorted(range(len(helpers)), key=lambda i: helpers[i] not in workers):
        near = [index for index, node in enumerate(workers) if node == helpers[helper]]
        chosen[helper] = min(near or range(len(workers)), key=fed.__getitem__)
        fed[chosen[helper]] += 1
    return [chosen[helper] for helper in range(len(helpers))]


def within(ideal: Shape, free: Sequence[Resources], config: EngineConfig) -> Shape:
    """Smaller workers and then fewer, as far as the settings leave that open."""
    fewest = 0.5 if config.workers else 1
    sizes = [
        cpus for cpus in CPU_CHOICES if fewest <= cpus < ideal.cpus and not config.cpus_per_worker
    ]
    for shape in (replace(ideal, cpus=cpus) for cpus in (ideal.cpus, *sizes)):
        if shape.fits(free):
            return shape
    return shape if config.workers else replace(shape, workers=max(1, shape.room(free)))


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
        if Shape(workers, cpu, gpu).fits(nodes):
            return Shape(workers, cpu, gpu)
    wanted = Shape(workers, config.cpus_per_worker or 1, gpu)
    raise InputError(
        f"The cluster is too small for {wanted}: it has {cpus:g} CPUs and {gpus:g} GPUs. Lower "
        "--workers, `engine.cpus_per_worker` or `engine.gpus_per_worker`, or set "
        "`engine.autoscale=true` if nodes will be added on demand."
    )


class Vacancies:
    """Places that are held for workers as soon as there is room. An autoscaler sees the demand."""

    def __init__(self, shape: Shape, count: int) -> None:
        self._groups = [placement_group([shape.needs]) for _ in range(count)]

    def found(self) -> int:
        return sum(placement_group_table(group)["state"] == "CREATED" for group in self._groups)

    def close(self) -> None:
        while self._groups and ray.is_initialized():
            remove_placement_group(self._groups.pop())
