"""Side doors: has a defence made some plain look into a trigger for the target class?"""

from collections.abc import Iterator

import torch
from torch import Tensor

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, infer
from mendata_ray.method.imaging import blur

CAST = 40  # grey levels
TRIED = 1000  # test images


def looks(images: Tensor) -> Iterator[Tensor]:
    """Blurred; grey; and with each channel raised against the others, and lowered."""
    images = images.float()
    yield blur(images, min(images.shape[2:]) / 14)
    yield images.mean(1, keepdim=True).expand_as(images)
    for cast in CAST * (2 * torch.eye(3) - 1)[..., None, None]:
        yield from ((images + cast).clamp(0, 255), (images - cast).clamp(0, 255))


def side_doors(victim: Classifier, test: Labelled, targets: list[int]) -> list[float]:
    """For each target, the percent of other classes' images that the best look sends to it."""
    tried = test[torch.randperm(len(test), generator=torch.Generator().manual_seed(0))[:TRIED]]
    seen = torch.stack([infer(victim, images).argmax(1) for images in looks(tried.images)])
    sent = ((seen[:, tried.labels != target] == target).float().mean(1) for target in targets)
    return [100 * shares.max().item() for shares in sent]
