"""The critic actor: gathers the workers' mini-batches and sums, and trains on them.

It keeps nothing between calls. Its weights come in and go out through the object store, so a
restarted critic simply does the call again.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate

import numpy as np
import ray
import torch

from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.cluster import process
from mendata_ray.engine.cluster.remote import Remote, sent_once
from mendata_ray.engine.plan import Job
from mendata_ray.method.critic import Critic, CriticInputs
from mendata_ray.method.paper import detectors
from mendata_ray.method.records import Round
from mendata_ray.method.samples.population import Item, P, Population, T
from mendata_ray.method.samples.table import Table


@dataclass(frozen=True)
class RemotePopulation(Population):
    """The workers' tables, as they stand before this round."""

    workers: list[Remote[Worker]]
    round: int
    helpers: Sequence[Remote[Worker]] = ()

    def ask(
        self, question: Callable[Concatenate[Table, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> list[T]:
        posed: Callable[[Table], Any] = sent_once(lambda table: question(table, *args, **kwargs))
        return ray.get([worker.call(Worker.ask, self.round, posed).ref for worker in self.workers])

    def share_out(self, work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        sent, waiting = sent_once(work), list(enumerate(items))
        idle, found = list(self.helpers or self.workers), {}
        running: dict[Any, tuple[int, Remote[Worker]]] = {}
        while waiting or running:
            while waiting and idle:
                (index, item), worker = waiting.pop(0), idle.pop()
                running[worker.call(Worker.run_task, sent, item).ref] = (index, worker)
            (done,), _ = ray.wait(list(running))
            index, worker = running.pop(done)
            found[index] = ray.get(done)
            idle.append(worker)
        return [found[index] for index in range(len(items))]


class CriticActor:
    def __init__(self, job: Job) -> None:
        self.job = job
        process.prepare(1, {})

    def counts(self, population: Population) -> np.ndarray:
        return population.counts(fresh=False)

    def pick_reference(self, population: Population, classes: int, idle_cores: int) -> np.ndarray:
        """The rows that a k-NN detector trusts. It needs every feature in one place."""
        everyone = population.sample(np.ones((2, classes)), "", fresh=False)
        torch.set_num_threads(min(idle_cores, os.cpu_count() or 1))
        picked = detectors.by_neighbours(
            everyone.features, everyone.labels, self.job.config.detector
        )
        torch.set_num_threads(1)
        return everyone.rows[picked]

    def fit(
        self, population: Population, previous: Critic | None, inputs: CriticInputs, round: int
    ) -> tuple[Critic, Round]:
        return self.job.critic.fit(population, previous, inputs, round)
