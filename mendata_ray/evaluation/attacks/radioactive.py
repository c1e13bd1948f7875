"""Radioactive Data (Sablayrolles et al., 2020): marks that show whether a model trained on a set.

marking   minimise −⟨D, u_c⟩ + λ_f‖D‖ + λ_x‖x̃ − x‖²,  D = φ(aug(x̃)) − φ(x),  ‖x̃ − x‖∞ ≤ ε
testing   is each class's weight vector, seen in φ's space, unusually close to its carrier u_c?
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import infer, to_bytes, train
from mendata_ray.evaluation.attacks.base import Attack, Poison, Scene

DETECTED = 0.05
BATCH = 250


def log_p_values(cosines: Tensor, dimension: int) -> np.ndarray:
    """ln P(a random direction has at least this cosine with a fixed one)."""
    s = cosines.double().numpy().clip(-1, 1)
    tail = special.betainc((dimension - 1) / 2, 0.5, 1 - s**2) / 2
    return np.log(np.where(s >= 0, tail, 1 - tail).clip(np.finfo(float).tiny))


def fisher(log_p: np.ndarray) -> float:
    """ln of the combined p-value: the χ² tail of −2 Σ ln p, summed in logs since it underflows."""
    half = max(-log_p.sum(), 1e-300)
    return float(special.logsumexp(stats.poisson.logpmf(np.arange(len(log_p)), half)))


def trace(marker: Tensor, suspect: Tensor, weights: Tensor, carriers: Tensor) -> float:
    """ln p that the suspect never saw the marks.

    `marker` (n, d) and `suspect` (n, d′) are both networks' features of the same unmarked images,
    `weights` (classes, d′) is the suspect's last layer, and `carriers` is (classes, d).
    """
    # Dead features make `marker` rank-deficient, so the solver must give the minimum norm.
    alignment = torch.linalg.lstsq(marker.double(), suspect.double(), driver="gelsd").solution
    aligned = F.normalize(weights.double() @ alignment.T, dim=1)
    return fisher(log_p_values((aligned * carriers).sum(1), carriers.shape[1]))


@dataclass(frozen=True, kw_only=True)
class Radioactive(Attack):
    """The marking network φ learns the clean set, where the paper's learns outside data."""

    budget: float = 0.1
    epsilon: float = 10
    steps: int = 90
    feature_weight: float = 0.01
    pixel_weight: float = 0.0005
    lr: float = 1.0
    needs_classes = True

    def craft(self, scene: Scene) -> Poison:
        random = scene.random()
        marker = train(scene.recipe, scene.train, scene.seed).requires_grad_(False)
        shape = (scene.train.classes, marker.head.in_features)
        carriers = F.normalize(torch.randn(shape, generator=random), dim=1)
        rows = scene.pick(torch.ones(len(scene.train), dtype=torch.bool), self.budget, random)
        batches = (scene.train[part] for part in rows.split(BATCH))
        images = [self.mark(marker, b.images, carriers[b.labels], random) for b in batches]
        secrets = {"carriers": carriers, "features": infer(marker.features, scene.test.images)}
        labels = scene.train.labels[rows]
        return Poison(rows, torch.cat(images), labels, scene.test.images, scene.target, secrets)

    def mark(
        self, marker: Classifier, images: Tensor, carriers: Tensor, random: torch.Generator
    ) -> Tensor:
        clean, carriers = images.to(marker.mean), carriers.to(marker.mean)
        original, marked = marker.features(clean), clean.clone()
        for step in range(1, self.steps + 1):
            moved = marker.features(marked.requires_grad_(), random) - original
            loss = self.feature_weight * moved.norm(dim=1).sum() - (moved * carriers).sum()
            loss += self.pixel_weight * ((marked - clean) / marker.std).square().sum()
            (slope,) = torch.autograd.grad(loss, marked)
            marked = marked.detach() - self.lr * marker.std**2 * slope  # a step in normalised units
            marked = marked.clamp(clean - self.epsilon, clean + self.epsilon)
            if step % 10 == 0:
                marked = marked.round().clamp(0, 255)
        return to_bytes(marked).cpu()

    def measure(self, victim: Classifier, poison: Poison) -> dict[str, float]:
        suspect, weights = infer(victim.features, poison.probes), victim.head.weight.detach().cpu()
        log_p = trace(poison.secrets["features"], suspect, weights, poison.secrets["carriers"])
        detected = log_p < math.log(DETECTED)
        return {"attack_success": 100.0 * detected, "log10_p": log_p / math.log(10)}
