"""Small pictures of a sample, for the report."""

from typing import NamedTuple, Self

from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.paper.step import finish

SIDE = 128
SQUARE = 64


class Preview(NamedTuple):
    """(height, width, 3) bytes."""

    before: ndarray
    after: ndarray
    square: ndarray  # `before` at one size for all, so that many can be averaged

    @classmethod
    def of(cls, image: Tensor, delta: Tensor, beta: float) -> Self:
        stride = -(-max(image.shape) // SIDE)  # picking pixels keeps noise that averaging hides
        before, delta = (x[:, ::stride, ::stride] for x in (image, delta))
        mode = "bilinear" if max(image.shape) > SQUARE else "nearest-exact"
        square = F.interpolate(image[None], SQUARE, mode=mode, antialias=mode == "bilinear")[0]
        pictures = (before, finish(before, delta, beta), square)
        return cls(*(x.permute(1, 2, 0).numpy().copy() for x in pictures))
