"""A team whose actors live in this process, for tests that are not about Ray.

A Ray actor takes seconds to import torch, and a small run needs far less than that.
Arguments and answers are pickled, as they would be on their way.
"""

import os
from contextlib import contextmanager, nullcontext
from unittest import mock

import pytest
import torch
from ray import cloudpickle

from mendata_ray.engine import ray_team, run
from mendata_ray.engine.cluster import connection
from mendata_ray.engine.cluster.remote import Parcel
from mendata_ray.engine.cluster.shape import Shape
from mendata_ray.engine.team import Team
from mendata_ray.method.samples.population import Population


def copied(value):
    return cloudpickle.loads(cloudpickle.dumps(value))


class Answer:
    def __init__(self, value):
        self.value = copied(value)


class Local:
    """An actor whose calls are made at once."""

    def __init__(self, kind, *arguments):
        self.actor = kind(*copied(arguments))

    def call(self, method, *arguments):
        arrived = (x if isinstance(x, Population) else copied(x) for x in arguments)
        return Answer(getattr(self.actor, method.__name__)(*arrived))


class WorkersSamples(Population):
    def __init__(self, team, round):
        self.team, self.round = team, round

    def ask(self, question, *arguments, **options):
        return self.team.ask_workers(
            ray_team.Worker.ask, self.round, lambda table: question(table, *arguments, **options)
        )


class LocalTeam(Team):
    def __init__(self, plan, check_lock):
        job = plan.job
        count = job.config.engine.workers or min(2, ray_team.useful_workers(plan))
        self.shape, self.module = Shape(count, 1, 0), Parcel(plan.module)
        self.check_lock = check_lock
        self.workers = [Local(ray_team.Worker, job, index, 1) for index in range(count)]
        self.helpers, self.devices = [], ["cpu"] * count
        self.critic = Local(ray_team.CriticActor, job)

    def sent_once(self, value):
        return value

    def population(self, round):
        return WorkersSamples(self, round)

    def finished(self, calls, count):
        return calls[:count]

    def gather(self, calls):
        self.check_lock()
        return [call.value for call in calls]


def with_local_team(work, plan, progress, check_lock):
    return work(LocalTeam(plan, check_lock))


@contextmanager
def in_process():
    """`purify` and `scan` get a local team, and leave Ray alone."""
    with pytest.MonkeyPatch.context() as patch, mock.patch.dict(os.environ):
        patch.setattr(run, "with_team", with_local_team)
        for module in (run, connection):
            patch.setattr(module, "connected", nullcontext)
        # What a worker sets up for its own process must not outlast the test.
        patch.setattr("PIL.Image.MAX_IMAGE_PIXELS", None)
        patch.setattr(torch, "set_num_threads", lambda _: None)
        yield
