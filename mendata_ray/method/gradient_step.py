"""Mendata's perturbation. Images are (n, 3, height, width) in grey levels."""

from collections.abc import Callable

import torch
from torch import Tensor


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
