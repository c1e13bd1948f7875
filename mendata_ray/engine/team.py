"""The actors of a run, and how work is divided among them. ray_team.py puts them on a cluster."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Concatenate, ParamSpec, TypeVar

from mendata_ray.engine.actors.critic import CriticActor
from mendata_ray.engine.actors.worker import SentModule, Server, Worker
from mendata_ray.engine.cluster.remote import Pending, Remote
from mendata_ray.engine.cluster.shape import Shape, pairing
from mendata_ray.method.samples.population import Population
from mendata_ray.sets.samples.pieces import Piece, batches_of_pieces

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")
# Calls per worker: one running and one ready. No more, because when a worker dies, Ray counts a
# retry against every call that was waiting for it.
IN_FLIGHT = 2


class Team(ABC):
    shape: Shape
    workers: list[Remote[Worker]]
    helpers: list[Remote[Worker]]
    devices: list[str]  # of the workers
    critic: Remote[CriticActor]
    module: SentModule
    check_lock: Callable[[], None]  # it raises if another run has taken the output folder

    @abstractmethod
    def sent_once(self, value: T) -> T:
        """A stand-in for a large argument of many calls. Each call receives the value itself."""

    @abstractmethod
    def population(self, round: int) -> Population:
        """The workers' samples as they stand before this round, for the critic to question."""

    @abstractmethod
    def finished(self, calls: Sequence[Pending[T]], count: int) -> list[Pending[T]]:
        """Wait until so many of the calls have an answer, and return those."""

    @abstractmethod
    def gather(self, calls: Sequence[Pending[T]]) -> list[T]: ...

    @property
    def everyone(self) -> list[Remote[Worker]]:
        return self.workers + self.helpers

    def ask_critic(
        self, method: Callable[Concatenate[CriticActor, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return self.gather([self.critic.call(method, *args, **kwargs)])[0]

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
        running: dict[Pending[T], tuple[int, Item]] = {}

        def feed(index: int) -> None:
            if queues[index]:
                item = queues[index].popleft()
                running[call(index, item)] = (index, item)

        for index in list(range(len(queues))) * in_flight:
            feed(index)
        while running:
            (done,) = self.finished(list(running), 1)
            index, item = running.pop(done)
            (result,) = self.gather([done])
            feed(index)
            yield item, result
