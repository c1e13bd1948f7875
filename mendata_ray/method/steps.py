"""The two ways to perturb a selected image. Images are (n, 3, height, width) in grey levels."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.filters import blur, guided, to_opponent, to_rgb

BANDS = 32  # frequency bands along each axis of a power profile
BORROWED = 8  # a class's excess leans on the other classes' as if they added this many samples
COLOUR_REACH = 4.0  # pixels within which colour must follow brightness
COLOUR_CONTRAST = 20.0
COLOUR_KEPT = 0.6  # of the variation about the image's mean colour
TRAINING_SIDE = 224  # a larger image is shrunk before a model sees it, so its poison is coarser


def gradient_step(
    h: Callable[[Tensor], Tensor], images: Tensor, delta: Tensor, lr: float, decay: float
) -> Tensor:
    """Mendata's step: δ ← δ − l_δ ∇δ [h(f(x + δ)) + λ‖δ‖²], then clip x + δ.

    As in the paper, `lr` and `decay` are for pixels in [0, 1], and the batch is summed.
    """
    unit = (delta / 255).requires_grad_()
    objective = h(images + 255 * unit).sum() + decay * unit.square().sum()
    (slope,) = torch.autograd.grad(objective, unit)
    return (images + delta - 255 * lr * slope).clamp(0, 255) - images


def finish(images: Tensor, delta: Tensor, beta: float) -> Tensor:
    """x + βδ, clipped and rounded to bytes."""
    return (images + beta * delta).round().clamp(0, 255).byte()


def _mirrored_spectrum(channel: Tensor) -> Tensor:
    """Mirroring keeps the borders from ringing, and makes this a cosine transform."""
    channel = torch.cat([channel, channel.flip(-1)], -1)
    return torch.fft.rfft2(torch.cat([channel, channel.flip(-2)], -2), norm="ortho")


def power_profile(images: Tensor) -> Tensor:
    """(n, 3, BANDS, BANDS): log power by opponent colour and by frequency, in cycles per pixel."""
    height, width = images.shape[2:]
    channels = to_opponent(images.float()).split(1, 1)
    powers = (_mirrored_spectrum(c)[..., :height, :width].abs().square().log1p() for c in channels)
    return torch.cat([F.adaptive_avg_pool2d(power, BANDS) for power in powers], 1)


def filter_gains(sums: Tensor, counts: Tensor, gain: float) -> Tensor:
    """(classes, 3, BANDS, BANDS): how much of each band to keep.

    `sums` (2, classes, 3, BANDS, BANDS) and `counts` (2, classes) add up the power profiles of
    other images [0] and of selected ones [1]. With S and P their typical powers, 1 − S/P is the
    poison's share of a band. A Wiener filter would remove just that, and leave enough for the
    attack to work, so `gain` times as much goes; half that in colour, which the step also smooths.
    """
    means = sums / counts.clamp(min=1)[..., None, None, None]
    weight = counts.amin(0)[:, None, None, None]
    excess = weight * (means[1] - means[0])
    pooled = excess.sum(0) / weight.sum().clamp(min=1)
    excess = blur(((excess + BORROWED * pooled) / (weight + BORROWED)).float(), 1.0)
    strengths = gain * torch.tensor([1, 0.5, 0.5]).view(3, 1, 1)
    gains = (1 - strengths * (1 - torch.exp(-excess))).clamp(0, 1)
    gains[..., 0, 0] = 1
    return gains


def filter_step(images: Tensor, gains: Tensor) -> Tensor:
    """Take out the bands in excess, then the colour that the image's own shapes do not explain."""
    height, width = images.shape[2:]
    gains = F.interpolate(gains, (height, width), mode="bilinear")
    gains[..., 0, 0] = 1
    gains = F.pad(gains, (0, 1, 0, 1), mode="replicate")
    gains = torch.cat([gains, gains[:, :, 1:-1].flip(2)], 2)
    channels = [
        torch.fft.irfft2(_mirrored_spectrum(channel) * keep, norm="ortho")[..., :height, :width]
        for channel, keep in zip(to_opponent(images).split(1, 1), gains.split(1, 1), strict=True)
    ]
    scale = max(1.0, min(height, width) / TRAINING_SIDE)
    brightness = channels[0]
    colour = guided(torch.cat(channels[1:], 1), brightness, COLOUR_REACH * scale, COLOUR_CONTRAST)
    colour = colour.mean((2, 3), keepdim=True).lerp(colour, COLOUR_KEPT)
    return to_rgb(torch.cat([brightness, colour], 1)).clamp(0, 255)
