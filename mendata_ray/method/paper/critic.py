"""Mendata's critic: a two-layer network that estimates the Wasserstein-1 distance.

W1 ≈ max over h of  L(h) = mean h(untrusted) − mean h(reference)
Adam minimises      −L + ν · mean (‖∇h(v)‖ − 1)²,  v on the line between a pair of samples
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.config import CriticConfig
from mendata_ray.method.critic import Arrays, Critic, CriticInputs, Standing, quota
from mendata_ray.method.records import Round, Stop
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, Table

WINDOW = 5  # records of L that the newest is compared with
SMALLEST_POOL = 4096
TRAINED = ("W", "b", "v")


@dataclass(frozen=True)
class TrainedCritic(Critic):
    """One whose score is a network's output."""

    state: Arrays
    gives_verdict = False

    def score(self, samples: Samples) -> ndarray:
        features = torch.from_numpy(samples.features).double()
        return self.differentiable(features, torch.from_numpy(samples.labels)).numpy()

    def to_arrays(self) -> Arrays:
        return self.state

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays)


@dataclass(frozen=True)
class NeuralCritic(TrainedCritic):
    """Its state has Adam's averages too. It selects a fixed share, in clean data as in any."""

    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, inputs: CriticInputs, round: int
    ) -> tuple[Self, Round]:
        start = previous.state if previous and not inputs.config.critic.reset else None
        state, record = train(
            population, start, inputs.config.critic, inputs.config.seed or 0, round
        )
        return cls(state), record

    @staticmethod
    def decide(
        rounds: Sequence[Round], standing: Standing, inputs: CriticInputs
    ) -> tuple[int, Stop | None]:
        config, newest = inputs.config, rounds[-1]
        newest.objective = (newest.distance or 0) + config.step.decay * standing.energy
        if has_stalled([round.objective or 0 for round in rounds], config.rounds.patience):
            return 0, "stalled"
        share = max(config.selection.rho, config.strength if len(rounds) == 1 else 0)
        return quota(share, standing.untrusted), None if inputs.alters else "single"

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        weights = {
            name: torch.tensor(self.state[name]).to(features) for name in (*TRAINED, "centre")
        }
        return neural(weights, features)


def neural(weights: dict[str, Tensor], features: Tensor) -> Tensor:
    """h(f) = v · leaky_relu(W (f − centre) + b). Centring leaves the Lipschitz constant alone."""
    hidden = torch.addmm(weights["b"], features - weights["centre"], weights["W"].T)
    return torch.nn.functional.leaky_relu(hidden, 0.2) @ weights["v"]


def gradient_penalty(h: Callable[[Tensor], Tensor], a: Tensor, b: Tensor, eta: Tensor) -> Tensor:
    between = (eta * a + (1 - eta) * b).requires_grad_()
    (slope,) = torch.autograd.grad(h(between).sum(), between, create_graph=True)
    return (slope.norm(dim=1) - 1).square().mean()


def adam_step(
    adam: torch.optim.Adam,
    h: Callable[[Tensor], Tensor],
    untrusted: Tensor,
    reference: Tensor,
    eta: Tensor,
    nu: float,
) -> None:
    penalty = gradient_penalty(h, untrusted, reference, eta)
    adam.zero_grad()
    (h(reference).mean() - h(untrusted).mean() + nu * penalty).backward()
    adam.step()


def has_settled(records: Sequence[float], tolerance: float) -> bool:
    """The newest record is within `tolerance`, relatively, of the mean of the five before it."""
    if len(records) <= WINDOW:
        return False
    mean = fmean(records[-WINDOW - 1 : -1])
    return abs(records[-1] - mean) <= tolerance * max(abs(mean), 1e-6)


def has_stalled(objectives: Sequence[float], patience: int | None) -> bool:
    """The last `patience` values of the objective all exceed the best so far."""
    if patience is None or len(objectives) <= patience:
        return False
    return min(objectives[-patience:]) > min(objectives)


def train(
    population: Population, previous: Arrays | None, config: CriticConfig, seed: int, round: int
) -> tuple[Arrays, Round]:
    """Train on from the last round's weights. The result holds Adam's state too."""
    random = torch.Generator().manual_seed(seed * 100_003 + round)
    counts = population.counts(fresh=False)
    sizes = counts.sum(1)
    pool_size = max(config.check_every * config.batch, SMALLEST_POOL)
    rates = np.broadcast_to(pool_size / sizes[:, None], counts.shape)

    def draw_pools(index: int) -> list[Tensor]:
        """Untrusted and reference features for the next few mini-batches, in one round trip."""
        pool = population.sample(rates, f"critic {seed} {round} {index}", fresh=False)
        return [torch.from_numpy(pool.features[pool.reference == side]) for side in (0, 1)]

    pools = draw_pools(0)
    state = previous or _initial(pools[1], config.hidden, random)
    weights = {name: torch.tensor(state[name]) for name in (*TRAINED, "centre")}
    adam = torch.optim.Adam([weights[name].requires_grad_() for name in TRAINED], config.lr)
    for name in TRAINED if previous else ():
        slots = ("step", "exp_avg", "exp_avg_sq")
        adam.state[weights[name]] = {s: torch.tensor(state[f"{name}.{s}"]) for s in slots}

    h = partial(neural, weights)
    records: list[float] = []
    while True:
        for _ in range(config.check_every):
            a, b = (p[torch.randint(len(p), (config.batch,), generator=random)] for p in pools)
            adam_step(adam, h, a, b, torch.rand(config.batch, 1, generator=random), config.penalty)
        state = {name: tensor.detach().numpy().copy() for name, tensor in weights.items()}
        untrusted, reference = population.total(_score_sums, NeuralCritic(state)) / sizes
        records.append(float(untrusted - reference))
        steps, settled = len(records) * config.check_every, has_settled(records, config.tolerance)
        if settled or steps >= config.max_steps:
            break
        if sizes.max() > pool_size:
            pools = draw_pools(len(records))
    for name in TRAINED:
        state |= {f"{name}.{slot}": x.numpy() for slot, x in adam.state[weights[name]].items()}
    return state, Round(distance=records[-1], critic_steps=steps, settled=settled)


def _score_sums(table: Table, critic: Critic) -> ndarray:
    """(2,): summed scores of the untrusted and the reference samples."""
    return np.bincount(table.reference, critic.scores(table), minlength=2)


def _initial(reference: Tensor, hidden: int, random: torch.Generator) -> Arrays:
    def uniform(*shape: int) -> np.ndarray:
        return ((2 * torch.rand(shape, generator=random) - 1) / shape[-1] ** 0.5).numpy()

    centre = reference.mean(0).numpy()
    # The two-sided penalty traps a critic that starts with the wrong sign; one that starts flat
    # takes its sign from the data.
    flat = np.zeros(hidden, np.float32)
    return {"W": uniform(hidden, len(centre)), "b": uniform(hidden), "v": flat, "centre": centre}
