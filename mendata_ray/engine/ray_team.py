"""A team on Ray: starting it, waiting for it without ever hanging, and replacing it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError, RayTaskError

from mendata_ray.engine.actors.critic import CriticActor, RemotePopulation
from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.cluster.connection import worker_environment
from mendata_ray.engine.cluster.remote import Parcel, Pending, Remote, plain_errors, sent_once
from mendata_ray.engine.cluster.shape import (
    Shape,
    Vacancies,
    helped_now,
    live_nodes,
    places_within,
    shape_to_start,
)
from mendata_ray.engine.plan import Plan
from mendata_ray.engine.team import Team
from mendata_ray.errors import InputError, MendataError
from mendata_ray.output.folder import remove_partial_files
from mendata_ray.progress import Progress
from mendata_ray.sets.samples.pieces import FILES_PER_PIECE, piece_bytes

T = TypeVar("T")
PATIENCE = 2.0  # seconds between looks at the cluster
ASKED_AT_ONCE = 16  # places for further workers, or as many as there are already


class TeamLost(Exception):
    """Ray cannot bring these actors back. A new team can go on from the last checkpoint."""


class RoomToGrow(Exception):
    """There is room again for workers that were lost. A larger team can take over."""

    def __init__(self, workers: int) -> None:
        self.workers = workers


class RayTeam(Team):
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
        # The critic works while the workers wait, so it reserves no CPU.
        critic: Any = ray.remote(num_cpus=0, **options)(CriticActor)
        self.critic = Remote[CriticActor](critic.remote(job))

    def start(self) -> None:
        """Ray would let an actor that fits nowhere wait for ever."""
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

    def close(self) -> None:
        self._vacancies.close()
        if ray.is_initialized():
            for handle in (self.critic.handle, *(worker.handle for worker in self.everyone)):
                ray.kill(handle)

    def sent_once(self, value: T) -> T:
        return sent_once(value)

    def population(self, round: int) -> RemotePopulation:
        return RemotePopulation(self.workers, round, self.helpers)

    def finished(self, calls: Sequence[Pending[T]], count: int) -> list[Pending[T]]:
        refs = [call.ref for call in calls]
        while True:
            done, _ = ray.wait(refs, num_returns=count, timeout=PATIENCE, fetch_local=False)
            self.check_lock()
            if time.monotonic() > self._next_look:
                self._look_at_cluster()
            if len(done) == count:
                return [Pending(ref) for ref in done]

    def _look_at_cluster(self) -> None:
        self._next_look = time.monotonic() + PATIENCE
        if not self.shape.fits(live_nodes()):
            raise TeamLost("the cluster lost a node")
        if found := self._vacancies.found():
            raise RoomToGrow(found)

    def gather(self, calls: Sequence[Pending[T]]) -> list[T]:
        self.finished(calls, len(calls))
        try:
            with plain_errors():
                return ray.get([call.ref for call in calls])
        except RayTaskError:
            raise
        except RayError as error:
            raise TeamLost(str(error).strip().splitlines()[-1]) from None


def with_team(
    work: Callable[[Team], T], plan: Plan, progress: Progress, check_lock: Callable[[], None]
) -> T:
    """Ray restarts single actors. When it cannot, a new team begins `work` again."""
    config, state = plan.job.config.engine, plan.job.state()
    useful = useful_workers(plan)
    shape, wanted = shape_to_start(config, useful)
    setbacks, furthest = 0, -1
    while True:
        missing, lost = min(wanted - shape.workers, max(shape.workers, ASKED_AT_ONCE)), False
        team = RayTeam(plan, helped_now(shape, config, useful), check_lock, missing)
        try:
            with progress.timing("start"):
                team.start()
            return work(team)
        except RoomToGrow as room:
            shape = replace(shape, workers=shape.workers + room.workers)
        except TeamLost as loss:
            # A loss counts against the retries only if nothing was saved since the last one.
            saved, lost = len(state.storage.call("find", state.url(""))), True
            setbacks, furthest = 1 if saved > furthest else setbacks + 1, saved
            if setbacks > config.retries:
                raise MendataError(
                    f"Actors keep dying ({loss}). If memory ran out, lower --workers. "
                    "Repeat the command to resume."
                ) from None
            progress.say(f"Going on from the last checkpoint: {loss}")
        finally:
            team.close()
        if lost:
            shape = _after_loss(shape, config.startup_seconds, progress)
        # Or the next loss would count them as saved, and the retries would never run out.
        remove_partial_files(state.storage, state.output)


def useful_workers(plan: Plan) -> int:
    target = piece_bytes(plan.sources, plan.job.config.engine.piece_mb)
    return sum(max(1, s.size // target, -(-len(s.files) // FILES_PER_PIECE)) for s in plan.sources)


def _after_loss(shape: Shape, patience: float, progress: Progress) -> Shape:
    """Ask for the lost workers' places, wait for them, and then settle for those there are."""
    if shape.fits(live_nodes()):
        return shape
    progress.say(f"Waiting up to {patience:g} s for a node to replace it")
    if not (found := places_within(shape, patience)):
        raise MendataError("No node is left that can hold a worker. Repeat the command to resume.")
    return replace(shape, workers=found)
