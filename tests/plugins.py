"""A user's own classes, importable by name as the docs describe."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from mendata_ray.evaluation.attacks import Attack, Poison
from mendata_ray.evaluation.defences import Defence


def small_network():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Conv2d(3, 8, 3), nn.Tanh(), nn.Conv2d(8, 16, 3), nn.Softplus())


@dataclass(frozen=True, kw_only=True)
class Stripe(Attack):
    def craft(self, scene):
        rows = scene.pick(scene.train.labels != scene.target, self.budget, scene.random())
        images, probes = scene.train.images[rows], scene.source_images()
        images[:, 0, ::2] |= 63
        probes[:, 0, ::2] |= 63
        return Poison(rows, images, torch.full_like(rows, scene.target), probes, scene.target)


@dataclass(frozen=True, kw_only=True)
class Posterise(Defence):
    levels: int = 8

    def prepare(self, split, recipe, seed):
        step = 256 // self.levels
        return split.with_untrusted(split.untrusted().images // step * step)


@dataclass(frozen=True, kw_only=True)
class Dial(Defence):
    control: float = 0.0


def dying(actor, folder, methods):
    """An actor class in which the first call of each method does its work, and then dies.

    That is the harder case: the retried call finds a result already in place.
    """

    def trip(name, method):
        def tripping(self, *arguments):
            answer = method(self, *arguments)
            try:
                Path(folder, name).touch(exist_ok=False)
            except FileExistsError:
                return answer
            return os.kill(os.getpid(), signal.SIGKILL)

        return tripping

    return type(actor.__name__, (actor,), {n: trip(n, getattr(actor, n)) for n in methods})


def holding(actor, folder, methods):
    """An actor class that waits in each method, at the given call, until a file lets it go."""

    def hold(name, method):
        def held(self, *arguments):
            calls = vars(self).setdefault("calls", [])
            calls.append(name)
            if calls.count(name) == methods[name] and not Path(folder, f"{name}.go").exists():
                Path(folder, f"{name}.reached").touch()
                while not Path(folder, f"{name}.go").exists():
                    time.sleep(0.05)
            return method(self, *arguments)

        return held

    return type(actor.__name__, (actor,), {n: hold(n, getattr(actor, n)) for n in methods})
