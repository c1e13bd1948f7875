"""Small image operations on float tensors of shape (n, channels, height, width)."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

# Brightness, red against blue, green against magenta. Orthonormal, so its transpose undoes it.
OPPONENT = F.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]), dim=1)
WIDEST_BLUR = 4.0  # σ, in pixels


def to_opponent(rgb: Tensor) -> Tensor:
    return (OPPONENT.to(rgb) @ rgb.flatten(2)).view(rgb.shape)


def to_rgb(opponent: Tensor) -> Tensor:
    return (OPPONENT.T.to(opponent) @ opponent.flatten(2)).view(opponent.shape)


def cosine_basis(size: int) -> Tensor:
    """The orthonormal DCT-II matrix: one row per frequency."""
    index = torch.arange(size, dtype=torch.float32)
    return F.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / size), dim=1)


def resampled(images: Tensor, side: int, mode: Literal["bilinear", "bicubic"]) -> Tensor:
    """Squares, with antialiasing. Bytes stay bytes on a CPU, whose integer kernel is much faster.

    Elsewhere it is two products, since MPS lacks torch's kernel and CUDA's refuses large images.
    """
    if images.is_cpu:
        return F.interpolate(images, (side, side), mode=mode, antialias=True)
    down, across = (taps(size, side, mode).to(images.device) for size in images.shape[2:])
    return down @ images.float() @ across.T


def taps(size: int, count: int, mode: str) -> Tensor:
    """(count, size): what each new pixel takes from each old one, by Pillow's filters."""
    centres = (torch.arange(count)[:, None] + 0.5) * size / count
    x = (torch.arange(size) + 0.5 - centres).abs() / max(size / count, 1)
    weights = (1 - x).clamp(min=0)
    if mode == "bicubic":
        near, far = (1.5 * x - 2.5) * x**2 + 1, -0.5 * (x - 1) * (x.clamp(max=2) - 2) ** 2
        weights = torch.where(x < 1, near, far)
    return weights / weights.sum(1, keepdim=True)


def thumbnail(images: Tensor, side: int) -> Tensor:
    return resampled(images, side, "bilinear")


def pooled(images: Tensor, side: int) -> Tensor:
    """`adaptive_avg_pool2d`, which Apple's MPS refuses for sizes that do not divide."""
    height, width = images.shape[2:]
    if height % side == width % side == 0:
        return F.avg_pool2d(images, (height // side, width // side))
    return _cells(height, side).to(images) @ images @ _cells(width, side).T.to(images)


def _cells(size: int, count: int) -> Tensor:
    """(count, size): each cell is the mean of the pixels that it touches."""
    pixels, cells = torch.arange(size), torch.arange(count)[:, None]
    inside = ((pixels + 1) * count > cells * size) & (pixels * count < (cells + 1) * size)
    return inside / inside.sum(1, keepdim=True)


def blur(images: Tensor, sigma: float) -> Tensor:
    """Gaussian blur that repeats the border, so it works at any image size."""
    radius = math.ceil(3 * sigma)
    taps = torch.softmax(-(torch.arange(-radius, radius + 1.0) ** 2) / (2 * sigma**2), 0).tolist()
    # Not a convolution: the CPU's would compile, and keep, a kernel for every image size.
    for axis in (2, 3):
        padding = (0, 0, radius, radius) if axis == 2 else (radius, radius, 0, 0)
        padded, images = F.pad(images, padding, mode="replicate"), torch.zeros_like(images)
        for shift, tap in enumerate(taps):
            images.add_(padded.narrow(axis, shift, images.shape[axis]), alpha=tap)
    return images


def guided(images: Tensor, guide: Tensor, sigma: float, contrast: float) -> Tensor:
    """What of `images` is locally a linear function of `guide` (He et al., 2010).

    Edges of the guide that are well above `contrast` pass; everything else is blurred away.
    A wide window is fitted on a coarser grid, so that the cost per pixel does not grow with it.
    """
    cell = math.ceil(sigma / WIDEST_BLUR)

    def local_mean(values: Tensor) -> Tensor:
        return blur(F.avg_pool2d(values, cell, ceil_mode=True), sigma / cell)

    def spread_out(values: Tensor) -> Tensor:
        return F.interpolate(blur(values, sigma / cell), images.shape[2:], mode="bilinear")

    guide_mean, mean = local_mean(guide), local_mean(images)
    covariance = local_mean(guide * images) - guide_mean * mean
    variance = local_mean(guide * guide) - guide_mean**2
    slope = covariance / (variance + contrast**2)
    return spread_out(slope) * guide + spread_out(mean - slope * guide_mean)
