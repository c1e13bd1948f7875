"""A gradient step that can only fade what the image already has.

A free step lowers the critic's score with a faint pattern of its own, and leaves the poison in
place. So the image is split into layers of detail, and all that raise the score fade alike. Were
the steepest to fade first, the colour that gives a poison away would go, and the part that works
would stay.
Images are (n, 3, height, width) in grey levels.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.imaging import blur, to_opponent, to_rgb
from mendata_ray.method.paper.step import GradientStep
from mendata_ray.method.remedies.filters import plain_colour, rms

OCTAVES = (0.8, 1.6)  # pixels: the blurs that part the layers of brightness
MOST = 0.5  # of a layer, that one step takes


class FadeStep(GradientStep):
    def stepped(self, h: Callable[[Tensor], Tensor], images: Tensor, delta: Tensor) -> Tensor:
        return faded(h, images + delta, self.config.step.size).clamp(0, 255) - images


def layers(images: Tensor) -> Tensor:
    """(n, layers, 3, height, width). What is left without them is the picture's broad shapes.

    Six are brightness: level, upright and diagonal detail in two octaves. Two are the colour that
    follows no shape, fine and coarse.
    """
    brightness, colour = to_opponent(images).split([1, 2], 1)
    stray, details = colour - plain_colour(colour, brightness), []
    for sigma in OCTAVES:
        smooth = blur(brightness, sigma, axes=(2,))
        level = blur(brightness - smooth, sigma, axes=(3,))
        broad = blur(smooth, sigma, axes=(3,))
        details += [smooth - broad, level, brightness - smooth - level]
        brightness = broad
    coarse = blur(stray, 1.0)
    found = [F.pad(x, (0, 0, 0, 0, 0, 2)) for x in details]
    found += [F.pad(x, (0, 0, 0, 0, 1, 0)) for x in (stray - coarse, coarse)]
    return torch.stack(list(map(to_rgb, found)), 1)


def faded(h: Callable[[Tensor], Tensor], images: Tensor, size: float) -> Tensor:
    """Moves each image by at most `size` grey levels RMS, and no further than would make h zero."""
    scores = h(moving := images.clone().requires_grad_())
    (slope,) = torch.autograd.grad(scores.sum(), moving)
    parts = layers(images)
    shares = (torch.einsum("nlchw,nchw->nl", parts, slope) > 0).to(parts)
    step = torch.einsum("nl,nlchw->nchw", shares, parts)
    enough = scores.detach().clamp(min=0) / (step * slope).sum((1, 2, 3)).clamp(min=1e-12)
    length = enough.minimum(size / rms(step).clamp(min=1e-12)).clamp(max=MOST)
    return images - length.view(-1, 1, 1, 1) * step
