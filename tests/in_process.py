"""A team whose actors live in this process, for tests of formats, labels and the report.

A Ray actor takes seconds to import torch, and a small run needs far less than that. All above
Ray's own calls is the product's. Arguments and answers are pickled, as they would be on their way.
"""

import os
import pkgutil
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from ray import cloudpickle

from mendata_ray import engine

# By their last names, since earlier releases run under this too, and have other folders.
FOUND = pkgutil.walk_packages(engine.__path__, f"{engine.__name__}.")
MODULES = {found.name.rpartition(".")[2]: import_module(found.name) for found in FOUND}
NODE = {"CPU": 2.0}
ACTORS = {}  # by id, so that a copy of a handle reaches the same actor


def copied(value):
    return cloudpickle.loads(cloudpickle.dumps(value))


class Answer:
    """The call is made at once. Its failure waits until the answer is fetched."""

    def __init__(self, function, *arguments, **options):
        self.value, self.error = None, None
        arguments, options = copied((arguments, options))
        try:
            self.value = cloudpickle.dumps(function(*arguments, **options))
        except Exception as error:
            self.error = error

    def fetched(self):
        if self.error is not None:
            raise self.error
        return cloudpickle.loads(self.value)


class Handle:
    def __init__(self, kind, *arguments):
        actor = kind(*copied(arguments))
        self.id, ACTORS[id(actor)] = id(actor), actor

    def __getattr__(self, name):
        if name.startswith("__") or name == "id":
            raise AttributeError(name)
        return SimpleNamespace(remote=partial(Answer, getattr(ACTORS[self.id], name)))


def as_remote(target):
    return SimpleNamespace(remote=partial(Handle if isinstance(target, type) else Answer, target))


RAY = SimpleNamespace(
    remote=lambda **_: as_remote,
    put=lambda value: value,
    get=lambda refs: [r.fetched() for r in refs] if isinstance(refs, list) else refs.fetched(),
    wait=lambda refs, num_returns=1, **_: (refs[:num_returns], refs[num_returns:]),
    kill=lambda handle: ACTORS.pop(handle.id),
    cancel=lambda *_, **__: None,
    nodes=lambda: [{"Alive": True, "Resources": NODE}],
    is_initialized=lambda: True,
    get_gpu_ids=list,
)


@contextmanager
def in_process():
    with pytest.MonkeyPatch.context() as patch, mock.patch.dict(os.environ):
        for module in MODULES.values():
            if hasattr(module, "ray"):
                patch.setattr(module, "ray", RAY)
        patch.setattr(MODULES["shape"], "free_nodes", lambda: [NODE])
        patch.setattr(MODULES["shape"], "get_current_placement_group", lambda: None)
        # What a worker sets up for its own process must not outlast the test.
        patch.setattr("PIL.Image.MAX_IMAGE_PIXELS", None)
        patch.setattr(torch, "set_num_threads", lambda _: None)
        yield
