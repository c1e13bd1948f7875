"""The actors of a run, and waiting for them without ever hanging."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import ray
from ray.exceptions import RayError, RayTaskError

from mendata_ray.engine.actors.critic import CriticActor
from mendata_ray.engine.actors.worker import Server, Worker
from mendata_ray.engine.cluster.connection import worker_environment
from mendata_ray.engine.cluster.remote import Parcel, Pending, Remote, plain_errors, sent_once
from mendata_ray.engine.cluster.shape import Shape, Vacancies, live_nodes, pairing
from mendata_ray.engine.plan import Plan
from mendata_ray.errors import InputError
from mendata_ray.sets.samples.pieces import Piece, batches_of_pieces

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")
# Calls per worker: one running and one ready. No more, because when a worker dies, Ray counts a
# retry against every call that was waiting for it.
IN_FLIGHT = 2
PATIENCE = 2.0  # seconds between looks at the cluster


class TeamLost(Exception):
    """Ray cannot bring these actors back. A new team can go on from the last checkpoint."""


class RoomToGrow(Exception):
    """There is room again for workers that were lost. A larger team can take over."""

    def __init__(self, workers: int) -> None:
        self.workers = workers


class Team:
    def __init__(
        self, plan: Plan, shape: Shape, check_lock: Callable[[], None], missing: int = 0
    ) -> None:
        """`missing` is how many more workers it should have."""
        job = plan.job
        # It goes with each call that needs it: Ray cannot restart an actor from large arguments.
        self.module = sent_once(Parcel(plan.module))
        self.shape, self.config, self.check_lock = shape, job.config.engine, check_lock
        self._missing, self._vacancies = missing, Vacancies(shape, 0)
        self._next_look = time.monotonic() + PATIENCE
        options: dict[str, Any] = {"max_restarts": -1, "max_task_retries": self.config.retries}
        options["runtime_env"] = worker_environment()
        worker: Any = ray.remote(num_cpus=shape.cpus, num_gpus=shape.gpus, **options)(Worker)
        self.workers = [
            Remote[Worker](worker.remote(job, index, shape.threads))
            for index in range(shape.workers)
        ]
        helper: Any = ray.remote(num_cpus=1, **options)(Worker)
        self.helpers = [Remote[Worker](helper.remote(job, -1, 1)) for _ in range(shape.helpers)]
        self.devices: list[str] = []
        # The critic works while the workers wait, so it reserves no CPU.
        critic: Any = ray.remote(num_cpus=0, **options)(CriticActor)
        self.critic = Remote[CriticActor](critic.remote(job))

    @property
    def everyone(self) -> list[Remote[Worker]]:
        return self.workers + self.helpers

    def start(self) -> list[str]:
        """The workers' devices. Ray would let an actor that fits nowhere wait for ever."""
        calls = [worker.call(Worker.ready) for worker in self.everyone]
        _, late = ray.wait(
            [call.ref for call in calls],
            num_returns=len(calls),
            timeout=self.config.startup_seconds,
        )
        if late:
            raise InputError(
                f"{len(late)} of {self.shape} did not start within {self.config.startup_seconds:g} "
                "s: the cluster is too busy or too small. Lower --workers, or raise "
                "`engine.startup_seconds`."
            )
        self._vacancies = Vacancies(self.shape, self._missing)
        self.devices = self.gather(calls)[: len(self.workers)]
        return self.devices

    def close(self) -> None:
        self._vacancies.close()
        if ray.is_initialized():
            for handle in (self.critic.handle, *(worker.handle for worker in self.everyone)):
                ray.kill(handle)

    def _wait(self, calls: list[Any], count: int) -> list[Any]:
        while True:
            done, _ = ray.wait(calls, num_returns=count, timeout=PATIENCE, fetch_local=False)
            self.check_lock()
            if time.monotonic() > self._next_look:
                self._look_at_cluster()
            if len(done) == count:
                return done

    def _look_at_cluster(self) -> None:
        self._next_look = time.monotonic() + PATIENCE
        if not self.shape.fits(live_nodes()):
            raise TeamLost("the cluster lost a node")
        if found := self._vacancies.found():
            raise RoomToGrow(found)

    def gather(self, calls: Sequence[Pending[T]]) -> list[T]:
        refs = [call.ref for call in calls]
        self._wait(refs, len(refs))
        try:
            with plain_errors():
                return ray.get(refs)
        except RayTaskError:
            raise
        except RayError as error:
            raise TeamLost(str(error).strip().splitlines()[-1]) from None

    def ask_critic(
        self,
        method: Callable[Concatenate[CriticActor, list[Remote[Worker]], P], T],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> T:
        return self.gather([self.critic.call(method, self.workers, *args, **kwargs)])[0]

    def ask_workers(
        self, method: Callable[Concatenate[Worker, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> list[T]:
        return self.gather([worker.call(method, *args, **kwargs) for worker in self.workers])

    def dealt(self, items: Sequence[Item]) -> list[Sequence[Item]]:
        """A load for each worker, in turns."""
        return [items[worker :: len(self.workers)] for worker in range(len(self.workers))]

    def each_piece(
        self,
        loads: Sequence[Sequence[Piece]],
        call: Callable[[Remote[Worker], list[Piece]], Pending[list[T]]],
    ) -> Iterator[tuple[Piece, T]]:
        """Like `work_through`, with several small pieces to a call."""
        for pieces, results in self.work_through([batches_of_pieces(load) for load in loads], call):
            yield from zip(pieces, results, strict=True)

    def each_scan(
        self,
        loads: Sequence[Sequence[Piece]],
        call: Callable[[Remote[Worker], list[Piece], Server | None], Pending[list[T]]],
    ) -> Iterator[tuple[Piece, T]]:
        """Scans are stored, so anyone may make any. Whoever is free takes the largest left."""
        scanners, servers = self.helpers or self.workers, self._servers()
        pieces = sorted((piece for load in loads for piece in load), key=lambda piece: -piece.size)
        queue = deque(batches_of_pieces(pieces, len(scanners)))

        def start(index: int, own: list[Piece]) -> Pending[list[T]]:
            return call(scanners[index], own, servers[index] if servers else None)

        for own, results in self._drain([queue] * len(scanners), start, in_flight=1):
            yield from zip(own, results, strict=True)

    def _servers(self) -> list[Server]:
        """For each helper, on its own node if possible. With no GPU that works, they need none."""
        working = [index for index, device in enumerate(self.devices) if device != "cpu"]
        if not working or not self.helpers:
            return []
        nodes = self.gather([worker.call(Worker.node) for worker in self.everyone])
        chosen = pairing(nodes[len(self.workers) :], [nodes[index] for index in working])
        return [
            Server(self.workers[working[i]], self.devices[working[i]], [self.module])
            for i in chosen
        ]

    def work_through(
        self, loads: Sequence[Iterable[Item]], call: Callable[[Remote[Worker], Item], Pending[T]]
    ) -> Iterator[tuple[Item, T]]:
        """`call(worker, item)` for each worker's load. Yields (item, result) as they finish."""
        queues = [deque(load) for load in loads]
        return self._drain(queues, lambda index, item: call(self.workers[index], item), IN_FLIGHT)

    def _drain(
        self, queues: list[deque[Item]], call: Callable[[int, Item], Pending[T]], in_flight: int
    ) -> Iterator[tuple[Item, T]]:
        running: dict[Any, tuple[int, Item]] = {}

        def feed(index: int) -> None:
            if queues[index]:
                item = queues[index].popleft()
                running[call(index, item).ref] = (index, item)

        for index in list(range(len(queues))) * in_flight:
            feed(index)
        while running:
            (done,) = self._wait(list(running), 1)
            index, item = running.pop(done)
            (result,) = self.gather([Pending[T](done)])
            feed(index)
            yield item, result
