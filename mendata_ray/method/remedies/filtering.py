"""The default perturbation: take out what the selected images have and their classmates lack.

    1. the pattern that they share    a fixed trigger, seen in the difference of the two means
    2. the frequencies in excess      noise crafted image by image, seen in the two power spectra
    3. colour that follows no shape   where smooth poison hides

Removing just the estimate leaves enough for an attack to work, so 1 and 2 overshoot, by `gain`.
Images are (n, 3, height, width) in grey levels. G is the side of the grid of frequencies.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.critics.base import Arrays, Critic
from mendata_ray.method.imaging import blur, cosine_basis, guided, to_opponent, to_rgb
from mendata_ray.method.remedies.base import Edit, Remedy, Survey, Workbench

G = 32
PROFILE = (3, 3, G, G)  # statistic, opponent colour, vertical and horizontal frequency
BORROWED = 8  # a class leans on the others' estimate as if that added this many samples
ENOUGH = 20  # selected images. With fewer, the estimates are mostly their own content
NATURAL = 0.15  # of the variance: how far the mean of a class's unusual images may stray, squared
BAND_GAINS = (1, 1 / 3, 1 / 3)  # of `gain`, by opponent colour: step 3 treats colour again
COLOUR_REACH = 4.0  # pixels within which colour must follow brightness
COLOUR_CONTRAST = 20.0
COLOUR_KEPT = 0.7  # of the variation about the image's mean colour
TRAINING_SIDE = 224  # a larger image is shrunk before a model sees it, so its poison is coarser


PROFILED = 512  # images of each class, selected and not, that a filter is estimated from


class Filter(Remedy):
    alters = True

    def plan(self, survey: Survey, critic: Critic) -> Arrays:
        """For each class with selected samples, the filter that takes out their excess."""
        cells = survey.cells
        labels = np.flatnonzero(cells[1])
        rates = np.minimum(PROFILED, 4 * cells[1] + 16) * (cells[1] > 0) / cells.clip(1)
        counts, sums = map(torch.from_numpy, survey.sums(profile, rates))
        designs = design(sums, counts, self.config.step.gain)
        doubted = torch.from_numpy(~critic.has_evidence(labels))
        designs[doubted] = restrained(designs[doubted])
        return {"labels": labels, "designs": designs.numpy()}

    def edits(self, at: ndarray, bench: Workbench, plan: Arrays) -> Iterator[Edit]:
        for batch in bench.batches(at):
            own = plan["designs"][plan["labels"].searchsorted(bench.table.labels[batch.at])]
            delta = bench.on_device(lambda x, d, f: filter_step(x + d, f) - x, batch, own)
            # Rounded as it will be stored, because rounding shows in a spectrum.
            yield Edit(batch.at, "perturbed", delta, (batch.images + delta).round())


def _mirrored_spectrum(channel: Tensor) -> Tensor:
    """Mirroring keeps the borders from ringing, and makes this a cosine transform."""
    channel = torch.cat([channel, channel.flip(-1)], -1)
    return torch.fft.rfft2(torch.cat([channel, channel.flip(-2)], -2), norm="ortho")


def profile(images: Tensor) -> Tensor:
    """(n, *PROFILE): log power in cycles per pixel; a thumbnail's cosine transform; its square."""
    images, (height, width) = to_opponent(images.float()), images.shape[2:]
    spectra = (_mirrored_spectrum(channel)[..., :height, :width] for channel in images.split(1, 1))
    power = torch.cat([F.adaptive_avg_pool2d(x.abs().square().log1p(), G) for x in spectra], 1)
    layout = cosine_basis(G) @ F.adaptive_avg_pool2d(images, G) @ cosine_basis(G).T
    return torch.stack([power, layout, layout.square()], 1)


def design(sums: Tensor, counts: Tensor, gain: float) -> Tensor:
    """(classes, 2, 3, G, G): the pattern to subtract, and the share of each band to keep.

    `sums` (2, classes, *PROFILE) and `counts` (2, classes) add up the profiles of the classmates
    [0] and of the selected images [1].
    """
    means = sums / counts.clamp(min=1)[..., None, None, None, None]
    weight = counts.amin(0)[:, None, None, None]

    def borrowing(values: Tensor) -> Tensor:
        pooled = (weight * values).sum(0) / weight.sum().clamp(min=1)
        return ((weight * values + BORROWED * pooled) / (weight + BORROWED)).float()

    gain *= min(1.0, float(weight.sum()) / ENOUGH) ** 2

    # Keep of the mean difference what stands above sampling noise and natural differences.
    shared = borrowing(means[1, :, 1] - means[0, :, 1])
    variance = borrowing(means[0, :, 2] - means[0, :, 1].square()).clamp(min=1e-3)
    noise = variance * (NATURAL + (1 / counts.clamp(min=1)).sum(0)[:, None, None, None].float())
    shared *= (1 - 1 / blur(shared.square() / noise, 1.5)).clamp(min=0)
    pattern = gain * cosine_basis(G).T @ shared @ cosine_basis(G)

    # With S and P the two powers, 1 − S/P is the poison's share of a band, as in a Wiener filter.
    poison = 1 - torch.exp(-blur(borrowing(means[1, :, 0] - means[0, :, 0]), 1.0))
    keep = (1 - gain * torch.tensor(BAND_GAINS).view(3, 1, 1) * poison).clamp(0, 1)
    keep[..., 0, 0] = 1
    return torch.stack([pattern, keep], 1)


def restrained(designs: Tensor) -> Tensor:
    """For images selected without evidence: no pattern, and a blur of half a pixel to one.

    They are mostly unusual photographs, whose "excess" is their content. Where they have none,
    the user has still asked for a precaution.
    """
    passed = torch.exp(-((torch.pi * torch.arange(G) / G) ** 2) / 2)
    one_pixel = passed[:, None] * passed
    keep = designs[:, 1].clamp(one_pixel, one_pixel**0.25)
    return torch.stack([torch.zeros_like(keep), keep], 1)


def filter_step(images: Tensor, filters: Tensor) -> Tensor:
    """`filters` holds each image's entry of `design`."""
    height, width = images.shape[2:]
    pattern, keep = (F.interpolate(x, (height, width), mode="bilinear") for x in filters.unbind(1))
    images = to_opponent(images) - pattern

    keep[..., 0, 0] = 1
    keep = F.pad(keep, (0, 1, 0, 1), mode="replicate")
    keep = torch.cat([keep, keep[:, :, 1:-1].flip(2)], 2)
    brightness, *colours = (
        torch.fft.irfft2(_mirrored_spectrum(channel) * band, norm="ortho")[..., :height, :width]
        for channel, band in zip(images.split(1, 1), keep.split(1, 1), strict=True)
    )

    reach = COLOUR_REACH * max(1.0, min(height, width) / TRAINING_SIDE)
    colour = guided(torch.cat(colours, 1), brightness, reach, COLOUR_CONTRAST)
    colour = colour.mean((2, 3), keepdim=True).lerp(colour, COLOUR_KEPT)
    return to_rgb(torch.cat([brightness, colour], 1)).clamp(0, 255)
