"""The filter: take out what a finding's images have and their classmates lack.

    1. the pattern that they share    a fixed trigger, seen in the difference of the two means
    2. the frequencies in excess      noise crafted image by image, seen in the two power spectra
    3. colour that follows no shape   where smooth poison hides

Removing just the estimate leaves enough for an attack to work, so 1 and 2 overshoot, by `gain`.
But the filtered images are all in one class, and a look that only they have would be a new
trigger. So the overshoot stays within the ways in which honest images differ from each other.

A pattern with detail at many frequencies is a *picture*. Overshooting would leave its negative, and
blur the images. So it goes exactly, and any contrast that blending it in has cost is restored.

Images are (n, 3, height, width) in grey levels. G is the side of the grid of frequencies.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import blur, cosine_basis, guided, to_opponent, to_rgb

G = 32
NATURAL = 0.15  # of the variance: how far the mean of a class's unusual images may stray, squared
PATTERN_OVERSHOOT = 6.0  # grey levels RMS
SLOW = 3  # the lowest frequencies get no overshoot, which would be a colour cast
BAND_GAINS = (1, 1 / 3, 1 / 3)  # of `gain`, by opponent colour: step 3 treats colour again
BAND_OVERSHOOT = 2.0  # in log power, below the classmates' mean
BAND_SPREAD = 0.8  # of log power, from one honest image to the next
COLOUR_EXCESS = (
    0.8  # in log power: with this much, step 3 is taken in full, and with none not at all
)
COLOUR_REACH = 4.0  # pixels within which colour must follow brightness
COLOUR_CONTRAST = 20.0
COLOUR_KEPT = 0.7  # of the variation about the image's mean colour
TRAINING_SIDE = 224  # a larger image is shrunk before a model sees it, so its poison is coarser


def _mirrored_spectrum(channel: Tensor) -> Tensor:
    """Mirroring keeps the borders from ringing, and makes this a cosine transform."""
    channel = torch.cat([channel, channel.flip(-1)], -1)
    return torch.fft.rfft2(torch.cat([channel, channel.flip(-2)], -2), norm="ortho")


def thumbnail_cosines(images: Tensor) -> Tensor:
    """(n, 2, 3, G, G): a thumbnail's cosine transform by opponent colour, and its square."""
    small = F.adaptive_avg_pool2d(to_opponent(images.float()), G)
    cosines = cosine_basis(G) @ small @ cosine_basis(G).T
    return torch.stack([cosines, cosines.square()], 1)


def log_power(images: Tensor) -> Tensor:
    """(n, 3, G, G), by opponent colour and by frequency in cycles per pixel."""
    images, (height, width) = to_opponent(images.float()), images.shape[2:]
    spectra = (_mirrored_spectrum(channel)[..., :height, :width] for channel in images.split(1, 1))
    return torch.cat([F.adaptive_avg_pool2d(x.abs().square().log1p(), G) for x in spectra], 1)


class Pattern(NamedTuple):
    cosines: Tensor  # (3, G, G)
    is_picture: bool = False
    dimming: float = 1.0  # by what factor it has lowered the contrast of what lies beneath


def shared_pattern(means: Tensor, chance: float) -> Pattern:
    """What of the difference of two means stands above chance and nature.

    `means` holds the mean `thumbnail_cosines` of the classmates [0] and of the finding [1].
    `chance` is the variance of their difference, as a share of one image's.
    """
    (usual, own), variances = means[:, 0], (means[:, 1] - means[:, 0].square()).clamp(min=1e-3)
    strength = ((own - usual).square() / (variances[0] * (NATURAL + chance)))[None]
    # Neighbouring frequencies vouch for each other, but a lone tone needs no neighbours.
    real = 1 - 1 / blur(strength, 1.5).maximum(strength / 4)[0]
    dimming = _dimming(variances[:, 0], chance)
    if dimming > 1 or (real[0] > 0).float().mean() > 1 / 4:
        picture = own - usual / dimming
        picture[:, 0, 0] = (own - usual)[:, 0, 0]  # `filter_step` does not scale the mean colour
        return Pattern(picture, True, dimming)
    # What is more likely real than not goes whole.
    return Pattern((own - usual) * (2 * real).clamp(0, 1))


def _dimming(variances: Tensor, chance: float) -> float:
    """A blend dims the coarse shapes as much as the details. A blur does not."""
    ratios = (variances[0] / variances[1]).log()
    lost = float(min(ratios.median(), ratios[: 2 * SLOW, : 2 * SLOW].median()))
    return min(math.exp(lost / 2), 2.0) if lost > NATURAL + chance**0.5 else 1.0


def without(images: Tensor, patterns: Tensor) -> Tensor:
    """Each image less its pattern, which is given as cosines."""
    small = cosine_basis(G).T.to(patterns) @ patterns @ cosine_basis(G).to(patterns)
    return images - to_rgb(F.interpolate(small, images.shape[2:], mode="bicubic"))


def design(shared: Pattern, powers: Tensor, chance: float, gain: float | None) -> Tensor:
    """(3, 3, G, G): the pattern to subtract, the share of each band to keep, and step 3's weight.

    `powers` holds the mean `log_power` of the classmates [0] and of the finding [1], each as they
    are and `without` the pattern. With no `gain`, the images are made like their classmates and no
    more.
    """
    pattern = shared.cosines
    surplus = blur(powers[1] - powers[0], 1.0) + 2 * math.log(shared.dimming)
    before, excess = (surplus - BAND_SPREAD * chance**0.5 / 2).clamp(min=0)
    if gain is None:
        keep, colour = torch.exp(-excess / 2), torch.tensor(0.0)
    else:
        if not shared.is_picture:
            fine = pattern.clone()
            fine[:, :SLOW, :SLOW] = 0
            pattern = pattern + fine * min(
                gain - 1, PATTERN_OVERSHOOT / (float(rms(fine[None])) + 1e-6)
            )
            # Clipping bends a strong pattern, so subtracting it leaves traces in its own bands.
            before[:, : 2 * SLOW, : 2 * SLOW] = 0
            excess[0] = excess[0].maximum(before[0])
        # With S and P the two powers, 1 − S/P is the poison's share of a band (Wiener).
        keep = 1 - gain * torch.tensor(BAND_GAINS).view(3, 1, 1) * (1 - torch.exp(-excess))
        keep[0] = keep[0].maximum(torch.exp(-(excess[0] + BAND_OVERSHOOT) / 2))
        colour = (excess[1:, : G // 2, : G // 2].mean() / COLOUR_EXCESS).clamp(max=1)
    return torch.stack([pattern, shared.dimming * keep.clamp(0, 1), colour.expand_as(keep)])


def precaution() -> Tensor:
    """The design for images selected without evidence: a blur of 0.7 px, and half of step 3.

    They are mostly unusual photographs, whose "excess" is their content.
    """
    passed = torch.exp(-((0.7 * torch.pi * torch.arange(G) / G) ** 2) / 2)
    keep = (passed[:, None] * passed).expand(3, G, G)
    return torch.stack([torch.zeros_like(keep), keep, torch.full_like(keep, 0.5)])


def rms(change: Tensor) -> Tensor:
    return change.square().mean((1, 2, 3)).sqrt()


def bounded(change: Tensor, limit: float) -> Tensor:
    """Each image's change, scaled down to at most `limit` grey levels RMS once it is rounded."""
    return change * (max(limit - 0.5, 0) / rms(change).clamp(min=1e-9)).clamp(max=1).view(
        -1, 1, 1, 1
    )


def plain_colour(colour: Tensor, brightness: Tensor) -> Tensor:
    """What of the colour follows the brightness."""
    reach = COLOUR_REACH * max(1.0, min(colour.shape[2:]) / TRAINING_SIDE)
    return guided(colour, brightness, reach, COLOUR_CONTRAST)


def filter_step(images: Tensor, filters: Tensor) -> Tensor:
    """`filters` holds each image's entry of `design`."""
    height, width = images.shape[2:]
    images = to_opponent(without(images, filters[:, 0]))

    keep = F.interpolate(filters[:, 1], (height, width), mode="bilinear")
    keep[..., 0, 0] = 1
    keep = F.pad(keep, (0, 1, 0, 1), mode="replicate")
    keep = torch.cat([keep, keep[:, :, 1:-1].flip(2)], 2)
    brightness, *colours = (
        torch.fft.irfft2(_mirrored_spectrum(channel) * band, norm="ortho")[..., :height, :width]
        for channel, band in zip(images.split(1, 1), keep.split(1, 1), strict=True)
    )

    colour = torch.cat(colours, 1)
    plain = plain_colour(colour, brightness)
    plain = plain.mean((2, 3), keepdim=True).lerp(plain, COLOUR_KEPT)
    colour = colour.lerp(plain, filters[:, 2, :1, :1, :1])
    return to_rgb(torch.cat([brightness, colour], 1)).clamp(0, 255)
