"""The critic actor: gathers the workers' mini-batches and sums, and trains on them.

It keeps nothing between calls. Its weights come in and go out through the object store, so a
restarted critic simply does the call again.
"""

import os
from typing import Any

import numpy as np
import ray
import torch

from mendata_ray.data.storage import Arrays
from mendata_ray.engine import process
from mendata_ray.engine.plan import Job
from mendata_ray.engine.worker import BEFORE_PICKING
from mendata_ray.method import detectors, group_critic, neural_critic
from mendata_ray.method.population import Population


class Critic:
    def __init__(self, job: Job) -> None:
        self.job = job
        process.prepare(1, {})

    @staticmethod
    def _population(workers: list[Any], round: int) -> Population:
        def ask(question: str, *arguments: Any) -> list[Any]:
            shared = [ray.put(x) if isinstance(x, dict | np.ndarray) else x for x in arguments]
            return ray.get([worker.ask.remote(round, question, *shared) for worker in workers])

        return Population(ask)

    def counts(self, workers: list[Any]) -> np.ndarray:
        return self._population(workers, 0).counts(fresh=False)

    def pick_reference(self, workers: list[Any], classes: int) -> np.ndarray:
        """The rows that a k-NN detector trusts. It needs every feature in one place."""
        everyone = self._population(workers, BEFORE_PICKING).sample(
            np.ones((2, classes)), "", fresh=False
        )
        torch.set_num_threads(os.cpu_count() or 1)  # the workers are idle
        config = self.job.config.detector
        picked = detectors.by_neighbours(everyone["features"], everyone["labels"], config)
        torch.set_num_threads(1)
        return everyone["rows"][picked]

    def fit(
        self, workers: list[Any], round: int, previous: Arrays | None
    ) -> tuple[Arrays, dict[str, Any]]:
        config, population = self.job.config, self._population(workers, round)
        if config.critic.kind == "neural":
            return neural_critic.fit(population, previous, config.critic, config.seed, round)
        return group_critic.fit(population, previous, config.critic, config.seed, self.job.trusted)
