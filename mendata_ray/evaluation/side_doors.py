"""Side doors: has a defence made some plain look into a trigger for the target class?"""

from collections.abc import Iterator

import torch
from torch import Tensor

from mendata_ray.method.imaging import blur
from mendata_ray.method.networks import Classifier
from mendata_ray.method.training import Labelled, percent_as

CAST = 40  # grey levels
TRIED = 1000  # test images


def looks(images: Tensor) -> Iterator[Tensor]:
    """Blurred; grey; and with each channel raised against the others, and lowered."""
    images = images.float()
    yield blur(images, min(images.shape[2:]) / 14)
    yield images.mean(1, keepdim=True).expand_as(images)
    for cast in CAST * (2 * torch.eye(3) - 1)[..., None, None]:
        yield from ((images + cast).clamp(0, 255), (images - cast).clamp(0, 255))


def side_door(victim: Classifier, test: Labelled, target: int) -> float:
    """The percent of other classes' images that the most successful look sends to `target`."""
    others = test.images[test.labels != target]
    others = others[:: -(-len(others) // TRIED)]
    return max(percent_as(victim, images, target) for images in looks(others))
