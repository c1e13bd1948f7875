"""Mendata's critic, with each class measured against its own reference.

Poison that is 2% of a set may be a fifth of its class, and in whitened features it is no longer
drowned by the ways in which honest images differ. With z those, and y a class:

    h_y(z) = v_y · leaky_relu(W z + b)      L_y = mean h_y(untrusted) − mean h_y(reference)

The steps lower Σ L_y², so a sample's score is its h_y times its class's L_y.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.config import CriticConfig
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.paper.critic import NeuralCritic, adam_step
from mendata_ray.method.records import Round
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.whitening import class_means, scatter_of, whitener

FEWEST = 16  # samples on each side. The classes with fewer are taken together as one


@dataclass(frozen=True)
class ClassCritic(NeuralCritic):
    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, inputs: CriticInputs, round: int
    ) -> tuple[Self, Round]:
        """Afresh each round, and only briefly: in time it would learn the reference by heart."""
        config, seed = inputs.config.critic, inputs.config.seed or 0
        counts = population.counts(fresh=False)
        rates = np.broadcast_to(config.sample / counts.sum(1, keepdims=True), counts.shape)
        pool = population.sample(rates, f"critic {seed} {round}", fresh=False)
        head_of = torch.from_numpy(_heads(pool, counts.shape[1]))
        heads, trusted = head_of[pool.labels], torch.from_numpy(pool.reference)
        features = torch.from_numpy(pool.features)

        means = class_means(features[trusted], heads[trusted], int(head_of.max()) + 1)[0]
        centred = features - means[heads]
        whiten = whitener(scatter_of(centred[trusted]), int(trusted.sum()))
        random = torch.Generator().manual_seed(seed * 100_003 + round)
        z = centred @ whiten
        weights = _trained(z, heads, trusted, config, random)

        h = per_class(weights, z, heads)
        sides = [[h[(heads == k) & x] for x in (~trusted, trusted)] for k in range(len(means))]
        distances = torch.stack([own.mean() - usual.mean() for own, usual in sides]).nan_to_num()
        state = weights | {
            "head_of": head_of,
            "means": means,
            "whiten": whiten,
            # The reference scores low merely for having been trained on, so it is no baseline.
            "usual": torch.stack([own.median() for own, _ in sides]).nan_to_num(),
            "urgency": distances.clamp(min=0) / distances.max().clamp(min=1e-9),
        }
        record = Round(distance=float(distances.max()), critic_steps=config.max_steps)
        return cls({name: value.numpy() for name, value in state.items()}), record

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        state = {name: torch.tensor(x, device=features.device) for name, x in self.state.items()}
        heads = state.pop("head_of")[labels.long()]
        state = {name: value.to(features) for name, value in state.items()}
        h = per_class(state, (features - state["means"][heads]) @ state["whiten"], heads)
        return (h - state["usual"][heads]) * state["urgency"][heads]


def per_class(weights: dict[str, Tensor], z: Tensor, heads: Tensor) -> Tensor:
    return (F.leaky_relu(F.linear(z, weights["W"], weights["b"]), 0.2) * weights["v"][heads]).sum(1)


def _heads(pool: Samples, classes: int) -> ndarray:
    """For each class, its row of v. Every row has a reference."""
    untrusted, trusted = (
        np.bincount(pool.labels[pool.reference == side], minlength=classes) for side in (0, 1)
    )
    has_own = np.minimum(untrusted, trusted) >= FEWEST
    if has_own.all():
        return np.arange(classes)
    if trusted[~has_own].sum() < FEWEST:  # too few even together, so the smallest other joins them
        has_own[np.where(has_own, trusted, np.inf).argmin()] = False
    return np.cumsum(has_own) * has_own


def _trained(
    z: Tensor, heads: Tensor, trusted: Tensor, config: CriticConfig, random: torch.Generator
) -> dict[str, Tensor]:
    """WGAN-GP, on pairs of an untrusted and a reference sample that have the same head."""
    width = z.shape[1]
    first = (2 * torch.rand(config.hidden, width + 1, generator=random) - 1) / width**0.5
    weights = {
        "W": first[:, 1:].clone(),
        "b": first[:, 0].clone(),
        "v": torch.zeros(int(heads.max()) + 1, config.hidden),
    }
    adam = torch.optim.Adam([x.requires_grad_() for x in weights.values()], config.lr)
    untrusted, own = z[~trusted], heads[~trusted]
    reference, sizes = z[trusted][heads[trusted].argsort(stable=True)], heads[trusted].bincount()
    starts = sizes.cumsum(0) - sizes
    for _ in range(config.max_steps):
        at = torch.randint(len(untrusted), (config.batch,), generator=random)
        place, eta = torch.rand(2, config.batch, generator=random)
        a, b = untrusted[at], reference[starts[own[at]] + (place * sizes[own[at]]).long()]
        h = partial(per_class, weights, heads=own[at])
        adam_step(adam, h, a, b, eta[:, None], config.penalty)
    return {name: value.detach() for name, value in weights.items()}
