"""Splitting a reference off a poisoned set, as the paper's protocol does."""

import torch
from torch import Tensor

from mendata_ray.config import DetectorConfig, load_config
from mendata_ray.data.storage import Storage
from mendata_ray.data.weights import load_weights
from mendata_ray.errors import InputError
from mendata_ray.evaluation.experiment import ReferenceConfig
from mendata_ray.method import backbones
from mendata_ray.method.detectors import by_neighbours
from mendata_ray.method.extractor import extract
from mendata_ray.method.training import Labelled


def simulated(poisoned: Tensor, q: float, r: float, random: torch.Generator) -> Tensor:
    """A share `r` of the clean samples, and as many poisons as bring its purity down to `q`."""
    clean, tampered = (~poisoned).nonzero()[:, 0], poisoned.nonzero()[:, 0]
    share = len(clean) * r
    reference = torch.zeros(len(poisoned), dtype=torch.bool)
    for rows, count in ((clean, share), (tampered, share * (1 - q) / q)):
        reference[rows[torch.randperm(len(rows), generator=random)[: int(count + 1e-6)]]] = True
    return reference


def choose_reference(
    config: ReferenceConfig, data: Labelled, poisoned: Tensor, seed: int, device: str
) -> Tensor:
    """Only the simulated detector is told which samples are poisoned."""
    random = torch.Generator().manual_seed(seed)
    if config.detector == "simulated":
        return simulated(poisoned, config.q, config.r, random)
    if config.detector == "random":
        return simulated(torch.zeros_like(poisoned), 1, config.r, random)
    settings = load_config({"extractor": config.extractor}).extractor
    if settings.name == backbones.TRAINED:
        raise InputError("A detector has no reference to train on yet. Choose another `extractor`.")
    weights = {}
    if settings.name != backbones.SPECTRUM:
        arrays = load_weights(backbones.architecture(settings), settings, Storage())
        weights = {name: torch.from_numpy(array) for name, array in arrays.items()}
    extractor = backbones.build(settings, weights, None).to(device)
    features = extract(extractor, data.images.split(1024), torch.device(device))
    detector = DetectorConfig(method=config.detector, share=config.r, kappa=config.kappa)
    return torch.from_numpy(by_neighbours(features.numpy(), data.labels.numpy(), detector))
