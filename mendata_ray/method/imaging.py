"""Small image operations on float tensors of shape (n, channels, height, width)."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

# Brightness, red against blue, green against magenta. Orthonormal, so its transpose undoes it.
OPPONENT = F.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]), dim=1)


def to_opponent(rgb: Tensor) -> Tensor:
    return (OPPONENT.to(rgb) @ rgb.flatten(2)).view(rgb.shape)


def to_rgb(opponent: Tensor) -> Tensor:
    return (OPPONENT.T.to(opponent) @ opponent.flatten(2)).view(opponent.shape)


def cosine_basis(size: int) -> Tensor:
    """The orthonormal DCT-II matrix: one row per frequency."""
    index = torch.arange(size, dtype=torch.float32)
    return F.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / size), dim=1)


def blur(images: Tensor, sigma: float) -> Tensor:
    """Gaussian blur that repeats the border, so it works at any image size."""
    radius, channels = math.ceil(3 * sigma), images.shape[1]
    taps = torch.arange(-radius, radius + 1).to(images)
    taps = torch.softmax(-(taps**2) / (2 * sigma**2), 0).expand(channels, 1, 1, -1)
    images = F.pad(images, (radius,) * 4, mode="replicate")
    return F.conv2d(F.conv2d(images, taps, groups=channels), taps.mT, groups=channels)


def guided(images: Tensor, guide: Tensor, sigma: float, contrast: float) -> Tensor:
    """What of `images` is locally a linear function of `guide` (He et al., 2010).

    Edges of the guide that are well above `contrast` pass; everything else is blurred away.
    """
    guide_mean, mean = blur(guide, sigma), blur(images, sigma)
    covariance = blur(guide * images, sigma) - guide_mean * mean
    variance = blur(guide * guide, sigma) - guide_mean**2
    slope = covariance / (variance + contrast**2)
    return blur(slope, sigma) * guide + blur(mean - slope * guide_mean, sigma)
