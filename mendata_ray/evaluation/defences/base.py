"""What a defence is given. It never learns which samples are poisoned."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, train


@dataclass(frozen=True)
class Split:
    """A training set, with a mask of its reference and of the samples that are to be trained on."""

    data: Labelled
    reference: Tensor
    kept: Tensor

    def untrusted(self) -> Labelled:
        return self.data[~self.reference]

    def with_untrusted(self, images: Tensor) -> Self:
        """The same split with other pixels for the untrusted samples."""
        return replace(self, data=self.data.replacing(~self.reference, images))

    def retouched(self, before: Labelled) -> Tensor:
        """Which samples of `before` are kept here with other pixels."""
        return (self.data.images != before.images).flatten(1).any(1) & self.kept

    def treated(self, before: Labelled) -> Tensor:
        """Which samples of `before` are changed, relabelled or left out here."""
        return self.retouched(before) | (self.data.labels != before.labels) | ~self.kept

    def keeping(self, mask: Tensor) -> Self:
        return replace(self, kept=self.kept & mask)

    @classmethod
    def whole(cls, data: Labelled, reference: Tensor) -> Self:
        return cls(data, reference, torch.ones(len(data), dtype=torch.bool))


@dataclass(frozen=True, kw_only=True)
class Defence:
    """Subclass it as a frozen dataclass, and override `prepare`, `train` or both."""

    needs_classes = False  # if so, it cannot defend a set of captions

    def prepare(self, split: Split, recipe: Recipe, seed: int) -> Split:
        """Change or drop samples. This runs once, and every victim trains on the result."""
        return split

    def train(self, split: Split, recipe: Recipe, seed: int) -> Classifier:
        """Train one victim."""
        return train(recipe, split.data[split.kept], seed)
