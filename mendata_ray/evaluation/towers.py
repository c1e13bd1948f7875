"""The victim for captions: an image tower, trained against frozen caption features."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, Trainer, infer

SHARPNESS = 10.0  # the inverse of the contrastive loss's temperature
RETRIEVED, CHOICE = 10, 1000  # captions that are returned for an image, and that there are


def centred(vectors: Tensor, like: Tensor) -> Tensor:
    """A text model's vectors otherwise all point much the same way."""
    return F.normalize(vectors - like.mean(0), dim=1)


def train_tower(recipe: Recipe, images: Tensor, captions: Tensor, seed: int) -> Classifier:
    """As CLIP is: each image must pick its caption from the batch, and the reverse."""
    data = Labelled(images, torch.arange(len(images)), captions.shape[1])
    trainer, captions = Trainer(recipe, data, seed), captions.to(recipe.device)
    for epoch in range(recipe.epochs):
        for batch, rows in trainer.batches(data, epoch):
            seen = F.normalize(trainer.model(batch, trainer.random), dim=1)
            logits, wanted = SHARPNESS * seen @ captions[rows].T, torch.arange(len(rows)).to(rows)
            trainer.step(F.cross_entropy(logits, wanted) + F.cross_entropy(logits.T, wanted))
    return trainer.model


def zero_shot(tower: Classifier, prompts: Tensor) -> Classifier:
    """A classifier that gives an image the number of the nearest prompt."""
    classifier, prompts = copy.deepcopy(tower), prompts.to(tower.mean)
    classifier.head.weight = nn.Parameter(prompts @ tower.head.weight)
    classifier.head.bias = nn.Parameter(prompts @ tower.head.bias)
    return classifier


def retrieval(tower: Classifier, images: Tensor, captions: Tensor) -> float:
    """The percent of images whose own caption is among those that are returned for it."""
    found = []
    for seen, own in zip(infer(tower, images).split(CHOICE), captions.split(CHOICE), strict=True):
        fits = seen @ own.T
        found.append((fits > fits.diag()[:, None]).sum(1) < RETRIEVED)
    return 100 * torch.cat(found).float().mean().item()
