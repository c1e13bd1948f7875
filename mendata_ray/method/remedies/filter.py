"""Filtering the poison out of an image. denoising.py has the mathematics."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.critic import Arrays, Critic, Diagnosis
from mendata_ray.method.remedies.base import Edit, Step, Sums, Survey, Workbench
from mendata_ray.method.remedies.denoising import (
    G,
    bounded,
    design,
    filter_step,
    log_power,
    precaution,
    rms,
    shared_pattern,
    thumbnail_cosines,
    without,
)


class Filter(Step):
    def plan(self, survey: Survey, critic: Critic) -> Arrays:
        """A design for each class with samples to filter on evidence, and last the precaution."""
        labels, means, chance = _means(survey(self, lambda images, *_: thumbnail_cosines(images)))
        patterns, shared = torch.zeros(len(labels), 3, G, G), {}
        for i in np.flatnonzero(np.isfinite(chance)).tolist():
            shared[i] = shared_pattern(means[:, i], chance[i])
            patterns[i] = shared[i].cosines

        def powers_of(images: Tensor, classes: ndarray, selected: ndarray) -> Tensor:
            own = patterns[labels.searchsorted(classes)] * torch.from_numpy(selected).view(
                -1, 1, 1, 1
            )
            return torch.stack([log_power(images), log_power(without(images, own))], 1)

        powers, designs = _means(survey(self, powers_of))[1], []
        # Under a wrong label a model seizes on any look at all, so there is no overshoot then.
        for i, wrong in enumerate(critic.has_wrong_labels(labels)):
            gain = None if wrong else self.config.step.gain
            designs.append(
                design(shared[i], powers[:, i], chance[i], gain) if i in shared else precaution()
            )
        return {"labels": labels, "designs": torch.stack([*designs, precaution()]).numpy()}

    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        limit = self.config.step.limit
        for batch in bench.batches(at):
            labels, known = bench.cohorts[batch.at], diagnosis[at.searchsorted(batch.at)]
            findings = known.finding
            designed = (findings > 0) & np.isin(labels, plan["labels"])
            own = plan["designs"][np.where(designed, plan["labels"].searchsorted(labels), -1)]
            wanted = bench.on_device(lambda x, d, f: filter_step(x + d, f) - x, batch, own)
            delta = bounded(wanted, limit)
            # As it will be stored: rounding shows in a spectrum.
            result = (batch.images + delta).round()
            cured = np.ones(len(findings), bool)
            if findings.any() and self.is_strict:
                # Part of a mark is still a mark, and no filter takes out a sticker or a warp.
                is_cut = (rms(wanted) > limit).numpy()
                failed = is_cut | bench.still_marked(batch, result, findings, traces=True)
                cured = ~failed | (findings == 0)
            elif findings.any():  # a user who asks for retouching alone puts up with traces
                cured = ~bench.barely_helped(batch, result, findings)
            if cured.any():
                kept = torch.from_numpy(cured)
                yield Edit(batch.at[cured], "perturbed", delta[kept], result[kept])


def _means(survey: Sums) -> tuple[ndarray, Tensor, ndarray]:
    """The classes, their two means, and the variance of the means' difference per unit variance."""
    labels, counts, sums = survey
    each = (..., *[None] * (sums.ndim - 2))
    means = sums / counts.clip(1)[each]
    with np.errstate(divide="ignore"):
        return labels, torch.from_numpy(means).float(), (1 / counts).sum(0)
