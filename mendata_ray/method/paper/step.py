"""Mendata's perturbation. Images are (n, 3, height, width) in grey levels."""

from collections.abc import Callable, Iterator

import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.critic import Arrays, Diagnosis
from mendata_ray.method.remedies.base import Edit, Step, Workbench
from mendata_ray.method.remedies.denoising import bounded


class GradientStep(Step):
    repeatable = True

    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        f, step = bench.view, self.config.step

        def descend(images: Tensor, delta: Tensor, labels: Tensor) -> Tensor:
            def h(moved: Tensor) -> Tensor:
                return bench.critic.differentiable(f(*f.condense(moved)), labels)

            delta = gradient_step(h, images, delta, step.lr / step.batch, step.decay)
            # The paper has no bound. This one acts only where β δ would ruin the image.
            return bounded(step.beta * delta, step.limit) / step.beta

        for batch in bench.batches(at):
            delta = bench.on_device(descend, batch, bench.table.labels[batch.at])
            yield Edit(batch.at, "perturbed", delta, batch.images + delta)


def gradient_step(
    h: Callable[[Tensor], Tensor], images: Tensor, delta: Tensor, lr: float, decay: float
) -> Tensor:
    """Mendata's step: δ ← δ − l_δ ∇δ [h(f(x + δ)) + λ‖δ‖²], then clip x + δ.

    As in the paper, `lr` and `decay` are for pixels in [0, 1]. A loss that is averaged over a batch
    gives each image the same step as this sum does, if `lr` is divided by the batch's size.
    """
    unit = (delta / 255).requires_grad_()
    objective = h(images + 255 * unit).sum() + decay * unit.square().sum()
    (slope,) = torch.autograd.grad(objective, unit)
    return (images + delta - 255 * lr * slope).clamp(0, 255) - images


def finish(images: Tensor, delta: Tensor, beta: float) -> Tensor:
    """x + βδ, clipped and rounded to bytes."""
    return (images + beta * delta).round().clamp(0, 255).byte()
