"""EPIC (Yang et al., 2022): effective poisons are isolated in gradient space, so drop loners."""

import heapq
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Recipe, Trainer, infer
from mendata_ray.evaluation.defences.base import Defence, Split


def medoids(similarity: Tensor, count: int) -> list[int]:
    """Lazy greedy facility location: the set S that maximises Σ_i max_{j in S} similarity[i, j]."""
    covered = torch.zeros(len(similarity))
    bounds = [(-gain, j) for j, gain in enumerate(similarity.sum(1).tolist())]
    heapq.heapify(bounds)
    chosen: list[int] = []
    while len(chosen) < count:
        _, j = heapq.heappop(bounds)
        gain = float((similarity[j] - covered).clamp(min=0).sum())
        if bounds and gain < -bounds[0][0]:  # gains only shrink, so an old one is an upper bound
            heapq.heappush(bounds, (-gain, j))
        else:
            chosen.append(j)
            covered = torch.maximum(covered, similarity[j])
    return chosen


def isolated(gradients: Tensor, share: float) -> Tensor:
    """Whether each sample of one class is a medoid that no other sample is assigned to."""
    distances = torch.cdist(gradients.double(), gradients.double()).float()
    chosen = medoids(distances.max() - distances, max(1, round(share * len(gradients))))
    cluster = distances[chosen].argmin(0)
    return cluster.bincount()[cluster] == 1


@dataclass(frozen=True, kw_only=True)
class Epic(Defence):
    share: float = 0.2  # ς: medoids, as a share of each class
    interval: float = 5 / 40  # of the training, between selections

    def train(self, split: Split, recipe: Recipe, seed: int) -> Classifier:
        data, kept = split.data, split.kept.clone()
        trainer = Trainer(recipe, data, seed, decay_all=False)
        every = max(1, round(self.interval * recipe.epochs))
        for epoch in range(recipe.epochs):
            if 0 < epoch <= recipe.epochs * 7 / 8 and epoch % every == 0:
                # The loss's gradient at the logits stands in for the whole gradient.
                gradients = infer(trainer.model, data.images).softmax(1)
                gradients -= F.one_hot(data.labels, data.classes)
                for label in data.labels.unique():
                    in_class = data.labels == label
                    kept[in_class] &= ~isolated(gradients[in_class], self.share)
            trainer.epoch(data[kept], epoch)
        return trainer.model
