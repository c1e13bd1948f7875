"""Small pictures of a sample, for the report."""

from typing import NamedTuple, Self

from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

SIDE = 128
SQUARE = 64


class Preview(NamedTuple):
    """(height, width, 3) bytes."""

    before: ndarray
    after: ndarray
    square: ndarray  # `before` at one size for all, so that many can be averaged

    @classmethod
    def of(cls, before: Tensor, after: Tensor) -> Self:
        stride = -(-max(before.shape) // SIDE)  # picking pixels keeps noise that averaging hides
        square = F.adaptive_avg_pool2d(before.float(), SQUARE).round().byte()
        pictures = (before[:, ::stride, ::stride], after[:, ::stride, ::stride], square)
        return cls(*(x.permute(1, 2, 0).numpy().copy() for x in pictures))
