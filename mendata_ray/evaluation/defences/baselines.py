"""The simple things that a user might do instead."""

import io
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image

from mendata_ray.classifiers.training import Recipe, infer, train
from mendata_ray.evaluation.defences.base import Defence, Split
from mendata_ray.method.paper.detectors import deep_knn


@dataclass(frozen=True, kw_only=True)
class Undefended(Defence):
    pass


@dataclass(frozen=True, kw_only=True)
class ReferenceOnly(Defence):
    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        return split.keeping(split.reference)


@dataclass(frozen=True, kw_only=True)
class Gaussian(Defence):
    """The paper's Rand(σ)."""

    sigma: float = 16  # grey levels

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        images = split.untrusted().images
        noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(seed))
        return split.with_untrusted(images + self.sigma * noise)


@dataclass(frozen=True, kw_only=True)
class Jpeg(Defence):
    quality: int = 50

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        compressed = []
        for pixels in split.untrusted().images.permute(0, 2, 3, 1).numpy():
            buffer = io.BytesIO()
            Image.fromarray(pixels).save(buffer, "JPEG", quality=self.quality)
            compressed.append(np.asarray(Image.open(buffer)))
        return split.with_untrusted(torch.from_numpy(np.stack(compressed)).permute(0, 3, 1, 2))


@dataclass(frozen=True, kw_only=True)
class DeepKnn(Defence):
    """Peri et al., 2020, on the features of a model trained on the poisoned set."""

    k: int | None = None  # by default the class size
    needs_classes = True

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        features = infer(train(recipe, split.data, seed).features, split.data.images)
        return split.keeping(deep_knn(features, split.data.labels, self.k))
