"""Mendata's critic, with each class measured against its own reference.

Poison that is 2% of a set may be a fifth of its class, and in whitened features it is no longer
drowned by the ways in which honest images differ. With z those, and y a class:

    h_y(z) = v_y · leaky_relu(W z + b)      L_y = mean h_y(untrusted) − mean h_y(reference)

One critic learns each half of the samples and scores the other half, so neither is believed for
what it has learnt by heart. Only a class with more high scores than its reference explains is
treated, and only that many of its samples.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.config import CriticConfig
from mendata_ray.method.critic import FLAGGED, CriticInputs
from mendata_ray.method.paper.critic import TrainedCritic, adam_step
from mendata_ray.method.records import Round
from mendata_ray.method.samples.population import Population
from mendata_ray.method.samples.table import Samples, uniform
from mendata_ray.method.samples.tails import concentrated
from mendata_ray.method.samples.whitening import class_means, scatter_of, whitener

FEWEST = 16  # samples on each side. The classes with fewer are taken together as one
SHARES = (0.02, 0.04, 0.06, 0.09, 0.13, 0.2, 0.3, 0.5)  # of a class: the tops that are tested
STILL_APART = 0.05  # the p-value up to which a class that was treated before is treated again
Weights = dict[str, Tensor]


@dataclass(frozen=True)
class ClassCritic(TrainedCritic):
    @classmethod
    def fit(
        cls, population: Population, previous: Self | None, inputs: CriticInputs, round: int
    ) -> tuple[Self, Round]:
        """Afresh each round, and only briefly: in time it would learn the reference by heart."""
        config, seed = inputs.config.critic, inputs.config.seed or 0
        fresh = not inputs.alters  # a sample that was left out is not looked at again
        counts = population.counts(fresh)
        rates = np.broadcast_to(config.sample / counts.sum(1, keepdims=True).clip(1), counts.shape)
        pool = population.sample(rates, f"critic {seed} {round}", fresh)
        head_of = torch.from_numpy(_heads(pool, counts.shape[1]))
        heads, trusted = head_of[pool.labels], torch.from_numpy(pool.reference)
        centre = torch.from_numpy(pool.features).mean(0)
        features = torch.from_numpy(pool.features) - centre
        chance = torch.from_numpy(uniform(pool.seeds, "halves", seed, round))
        half = _halves(2 * heads + trusted, chance)

        random = torch.Generator().manual_seed(seed * 100_003 + round)
        critics, held_out = [], torch.zeros(len(pool))
        for taught in (half, ~half):
            critics.append(_learnt(features, heads, trusted, taught, config, random))
            held_out[~taught] = per_class(critics[-1], features[~taught], heads[~taught])
        weights = {name: torch.cat([own[name] for own in critics], 1) for name in "Wbv"}
        weights["v"] /= 2

        sides = [[(heads == k) & x for x in (~trusted, trusted)] for k in range(len(weights["v"]))]
        was_treated = previous.state["bars"] < math.inf if previous else np.zeros(0, bool)
        shares = _shares_to_treat(held_out, sides, was_treated, config.significance)
        h = per_class(weights, features, heads)
        own = [h[untrusted] if untrusted.any() else h[:1] for untrusted, _ in sides]
        tops = zip(own, shares, strict=True)
        bars = [float(x.quantile(1 - share)) if share else math.inf for x, share in tops]
        state = weights | {
            "head_of": head_of,
            "centre": centre,
            "usual": torch.stack([x.median() for x in own]),  # so that classes' scores compare
            "bars": torch.tensor(bars),
        }
        distances = torch.stack([held_out[a].mean() - held_out[b].mean() for a, b in sides])
        record = Round(distance=float(distances.nan_to_num().max()), critic_steps=config.max_steps)
        return cls({name: value.numpy() for name, value in state.items()}), record

    def score(self, samples: Samples) -> ndarray:
        """FLAGGED or more for the samples above their class's bar, and less for all others."""
        h, heads = super().score(samples), self.state["head_of"][samples.labels]
        beyond = h - (self.state["bars"] - self.state["usual"])[heads]
        return np.where(beyond > 0, FLAGGED + beyond, FLAGGED * h / (2 + 2 * np.abs(h)))

    def differentiable(self, features: Tensor, labels: Tensor) -> Tensor:
        state = {name: torch.tensor(x, device=features.device) for name, x in self.state.items()}
        heads = state.pop("head_of")[labels.long()]
        state = {name: value.to(features) for name, value in state.items()}
        return per_class(state, features - state["centre"], heads) - state["usual"][heads]


def per_class(weights: Weights, features: Tensor, heads: Tensor) -> Tensor:
    """W is (features, hidden), and b and v are (heads, hidden)."""
    hidden = F.leaky_relu(features @ weights["W"] + weights["b"][heads], 0.2)
    return (hidden * weights["v"][heads]).sum(1)


def _shares_to_treat(
    scores: Tensor, sides: list[list[Tensor]], was_treated: ndarray, significance: float
) -> list[float]:
    """For each class. A reference may differ from every class, so it must stand out from those."""
    tested = [_surplus(scores[untrusted], scores[trusted]) for untrusted, trusted in sides]
    surprises, shares = np.array([surprise for surprise, _ in tested]), []
    for head, (surprise, share) in enumerate(tested):
        usual = np.median(np.delete(surprises, head)) if len(tested) > 1 else 0
        is_open = head < len(was_treated) and was_treated[head]
        bar = STILL_APART if is_open else significance / len(tested)
        shares.append(share if surprise - 2 * usual >= -math.log(bar) else 0)
    return shares


def _surplus(untrusted: Tensor, trusted: Tensor) -> tuple[float, float]:
    """−log p that chance put so few trusted samples at the top, and the share that is in excess."""
    if not len(untrusted) or not len(trusted):
        return 0, 0
    bars = untrusted.quantile(1 - torch.tensor(SHARES))
    p_value = len(SHARES) * min(concentrated(untrusted > bar, trusted > bar) for bar in bars)
    # Down to the score at which half of the samples would be honest ones.
    ranked = untrusted.sort(descending=True).values
    above = len(trusted) - torch.searchsorted(trusted.sort().values, ranked)
    shares = torch.arange(1, len(ranked) + 1) / len(ranked)
    best = int((shares - 2 * above / len(trusted)).argmax())
    # A small reference misses the highest honest scores, so the rest's own scores must agree.
    halfway = (ranked[best // 2] + trusted.median()) / 2
    share = min(float(shares[best]), float((untrusted > halfway).float().mean()))
    return -math.log(min(max(p_value, 1e-300), 1)), share


def _halves(cells: Tensor, chance: Tensor) -> Tensor:
    """A random mask that takes every other sample of each cell."""
    return (cells + chance).argsort(stable=True).argsort() % 2 == 0


def _learnt(
    features: Tensor,
    heads: Tensor,
    trusted: Tensor,
    taught: Tensor,
    config: CriticConfig,
    random: torch.Generator,
) -> Weights:
    """From the samples `taught`. The class means and the whitening become part of W and b."""
    count = int(heads.max()) + 1
    features, heads, trusted = features[taught], heads[taught], trusted[taught]
    means = class_means(features[trusted], heads[trusted], count)[0]
    centred = features - means[heads]
    whiten = whitener(scatter_of(centred[trusted]), int(trusted.sum()))
    weights = _trained(centred @ whiten, heads, trusted, count, config, random)
    first = whiten @ weights["W"]
    return {"W": first, "b": weights["b"] - means @ first, "v": weights["v"]}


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
    z: Tensor,
    heads: Tensor,
    trusted: Tensor,
    count: int,
    config: CriticConfig,
    random: torch.Generator,
) -> Weights:
    """WGAN-GP, on pairs of an untrusted and a reference sample that have the same head."""
    width = z.shape[1]
    first = (2 * torch.rand(width + 1, config.hidden, generator=random) - 1) / width**0.5
    weights = {
        "W": first[1:].clone(),
        "b": first[0].repeat(count, 1),
        "v": torch.zeros(count, config.hidden),
    }
    sizes = heads[trusted].bincount(minlength=count)
    reference = z[trusted][heads[trusted].argsort(stable=True)]
    starts, is_paired = sizes.cumsum(0) - sizes, ~trusted & (sizes[heads] > 0)
    untrusted, own = z[is_paired], heads[is_paired]
    adam = torch.optim.Adam([weights[name].requires_grad_() for name in "Wv"], config.lr)
    for _ in range(config.max_steps if len(untrusted) else 0):
        at = torch.randint(len(untrusted), (config.batch,), generator=random)
        place, eta = torch.rand(2, config.batch, generator=random)
        a, b = untrusted[at], reference[starts[own[at]] + (place * sizes[own[at]]).long()]
        h = partial(per_class, weights, heads=own[at])
        adam_step(adam, h, a, b, eta[:, None], config.penalty)
    return {name: value.detach() for name, value in weights.items()}
