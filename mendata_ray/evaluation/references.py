"""Splitting a reference off a poisoned set, as the paper's protocol does."""

import torch
from torch import Tensor

from mendata_ray.classifiers.training import Labelled
from mendata_ray.config import DetectorConfig, load_config
from mendata_ray.evaluation.experiment import ReferenceConfig
from mendata_ray.method.paper.detectors import by_neighbours
from mendata_ray.method.views.extraction import extract
from mendata_ray.models.choice import view_of


def simulated(poisoned: Tensor, q: float, r: float, random: torch.Generator) -> Tensor:
    """A share `r` of the clean samples, and as many poisons as bring its purity down to `q`."""
    clean, tampered = (~poisoned).nonzero()[:, 0], poisoned.nonzero()[:, 0]
    wanted = len(clean) * r
    reference = torch.zeros(len(poisoned), dtype=torch.bool)
    for rows, count in ((clean, wanted), (tampered, wanted * (1 - q) / q)):
        reference[rows[torch.randperm(len(rows), generator=random)[: int(count + 1e-6)]]] = True
    return reference


def choose_reference(
    config: ReferenceConfig, data: Labelled, poisoned: Tensor, seed: int, device: str
) -> Tensor:
    """Only the simulated detector is told which samples are poisoned."""
    random = torch.Generator().manual_seed(seed)
    if config.detector == "none":
        return torch.zeros_like(poisoned)
    if config.detector == "simulated":
        return simulated(poisoned, config.q, config.r, random)
    if config.detector == "random":
        return simulated(torch.zeros_like(poisoned), 1, config.r, random)
    # With Mendata's critic, the extractor is the spectrum unless it is named.
    plain = load_config({"extractor": config.extractor, "critic.kind": "neural"})
    features = extract(view_of(plain).to(device), data.images.split(1024), torch.device(device))
    detector = DetectorConfig(method=config.detector, share=config.r, kappa=config.kappa)
    return torch.from_numpy(by_neighbours(features.numpy(), data.labels.numpy(), detector))
