"""Mendata's critic: a two-layer network that estimates the Wasserstein-1 distance.

W1 ≈ max over h of  L(h) = mean h(untrusted) − mean h(reference)
Adam minimises      −L + ν · mean (‖∇h(v)‖ − 1)²,  v on the line between a pair of samples
"""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mendata_ray.config import CriticConfig
from mendata_ray.method.population import Population
from mendata_ray.method.scoring import Arrays, neural

WINDOW = 5  # records of L that the newest is compared with
SMALLEST_POOL = 4096
TRAINED = ("W", "b", "v")


def gradient_penalty(h: Callable[[Tensor], Tensor], a: Tensor, b: Tensor, eta: Tensor) -> Tensor:
    between = (eta * a + (1 - eta) * b).requires_grad_()
    (slope,) = torch.autograd.grad(h(between).sum(), between, create_graph=True)
    return (slope.norm(dim=1) - 1).square().mean()


def has_settled(records: Sequence[float], tolerance: float) -> bool:
    """The newest record is within `tolerance`, relatively, of the mean of the five before it."""
    if len(records) <= WINDOW:
        return False
    mean = fmean(records[-WINDOW - 1 : -1])
    return abs(records[-1] - mean) <= tolerance * max(abs(mean), 1e-6)


def fit(
    population: Population, previous: Arrays | None, config: CriticConfig, seed: int, round: int
) -> tuple[Arrays, dict[str, Any]]:
    """Train on from the last round's weights. The result holds Adam's state too."""
    random = torch.Generator().manual_seed(seed * 100_003 + round)
    counts = population.counts(fresh=False)
    sizes = counts.sum(1)
    pool_size = max(config.check_every * config.batch, SMALLEST_POOL)
    rates = np.broadcast_to(pool_size / sizes[:, None], counts.shape)

    def draw_pools(index: int) -> list[Tensor]:
        """Untrusted and reference features for the next few mini-batches, in one round trip."""
        pool = population.sample(rates, f"critic {seed} {round} {index}", fresh=False)
        return [torch.from_numpy(pool["features"][pool["reference"] == side]) for side in (0, 1)]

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
            penalty = gradient_penalty(h, a, b, torch.rand(config.batch, 1, generator=random))
            adam.zero_grad()
            (h(b).mean() - h(a).mean() + config.penalty * penalty).backward()
            adam.step()
        state = {name: tensor.detach().numpy().copy() for name, tensor in weights.items()}
        untrusted, reference = population.score_sums(state) / sizes
        records.append(float(untrusted - reference))
        steps, settled = len(records) * config.check_every, has_settled(records, config.tolerance)
        if settled or steps >= config.max_steps:
            break
        if sizes.max() > pool_size:
            pools = draw_pools(len(records))
    for name in TRAINED:
        state |= {f"{name}.{slot}": x.numpy() for slot, x in adam.state[weights[name]].items()}
    return state, {"distance": records[-1], "critic_steps": steps, "settled": settled}


def _initial(reference: Tensor, hidden: int, random: torch.Generator) -> Arrays:
    def uniform(*shape: int) -> np.ndarray:
        return ((2 * torch.rand(shape, generator=random) - 1) / shape[-1] ** 0.5).numpy()

    centre = reference.mean(0).numpy()
    # The two-sided penalty traps a critic that starts with the wrong sign; one that starts flat
    # takes its sign from the data.
    flat = np.zeros(hidden, np.float32)
    return {"W": uniform(hidden, len(centre)), "b": uniform(hidden), "v": flat, "centre": centre}
