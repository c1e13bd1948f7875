"""The victim for captions: an image tower, trained against frozen caption features."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.claims.descriptions import Reader
from mendata_ray.method.networks import Classifier
from mendata_ray.method.training import Labelled, Recipe, Trainer, infer

SHARPNESS = 10.0  # the inverse of the contrastive loss's temperature


@dataclass(frozen=True)
class Tower:
    network: Classifier
    reader: Reader
    centre: Tensor  # of the captions' vectors, which otherwise all point much the same way

    @classmethod
    def train(
        cls, recipe: Recipe, images: Tensor, captions: Sequence[str], reader: Reader, seed: int
    ) -> Self:
        """As CLIP is: each image must pick its caption from the batch, and the reverse."""
        places = {caption: place for place, caption in enumerate(dict.fromkeys(captions))}
        vectors, rows = reader(list(places)), torch.tensor([places[x] for x in captions])
        centre, data = vectors[rows].mean(0), Labelled(images, rows, vectors.shape[1])
        vectors = F.normalize(vectors - centre, dim=1).to(recipe.device)
        trainer = Trainer(recipe, data, seed)
        for epoch in range(recipe.epochs):
            for batch, own in trainer.batches(data, epoch):
                seen = F.normalize(trainer.model(batch, trainer.random), dim=1)
                logits, wanted = SHARPNESS * seen @ vectors[own].T, torch.arange(len(own)).to(own)
                trainer.step(F.cross_entropy(logits, wanted) + F.cross_entropy(logits.T, wanted))
        return cls(trainer.model, reader, centre)

    def percent_as(self, images: Tensor, prompts: Sequence[str], wanted: Tensor | int) -> float:
        """Zero-shot: how many images are nearest to the prompt with the `wanted` number."""
        vectors = F.normalize(self.reader(prompts) - self.centre, dim=1)
        chosen = (infer(self.network, images) @ vectors.T).argmax(1)
        return 100 * (chosen == wanted).float().mean().item()
