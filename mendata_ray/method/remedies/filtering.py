"""Filtering the poison out of an image. filters.py has the mathematics."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.method.critics.base import Arrays, Critic, Diagnosis
from mendata_ray.method.filters import bounded, design, filter_step, precaution, profile, rms
from mendata_ray.method.remedies.base import Edit, Step, Survey, Workbench

BORROWED = 8  # in a finding across classes, each leans on the others as if on this many samples


class Filter(Step):
    def plan(self, survey: Survey, critic: Critic) -> Arrays:
        """A design for each class with samples to filter on evidence, and last the precaution."""
        labels, counts, sums = survey(self, profile)
        means = torch.from_numpy(sums / counts.clip(1)[..., None, None, None, None])
        sizes = torch.from_numpy(counts)
        if critic.spans_classes and len(labels):
            weight = sizes.amin(0).view(-1, 1, 1, 1, 1)
            pooled = (weight * means).sum(1, keepdim=True) / weight.sum().clamp(min=1)
            means = (weight * means + BORROWED * pooled) / (weight + BORROWED)
            sizes = (sizes + BORROWED).minimum(sizes.sum(1, keepdim=True))
        gain = self.config.step.gain
        designs = [
            design(means[:, i], sizes[:, i], gain) if sizes[:, i].all() else precaution()
            for i in range(len(labels))
        ]
        return {"labels": labels, "designs": torch.stack([*designs, precaution()]).numpy()}

    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        limit = self.config.step.limit
        for batch in bench.batches(at):
            labels, found = (
                bench.table.labels[batch.at],
                diagnosis.finding[at.searchsorted(batch.at)] > 0,
            )
            own = np.where(
                found & np.isin(labels, plan["labels"]), plan["labels"].searchsorted(labels), -1
            )
            delta = bench.on_device(
                lambda x, d, f: filter_step(x + d, f) - x, batch, plan["designs"][own]
            )
            # Part of a mark is still a mark, so an image that needs more is better left out.
            cured = ~(torch.from_numpy(found) & (rms(delta) > limit) & self.has_fallback)
            if cured.any():
                delta = bounded(delta[cured], limit)
                # Rounded as it will be stored, because rounding shows in a spectrum.
                yield Edit(
                    batch.at[cured.numpy()],
                    "perturbed",
                    delta,
                    (batch.images[cured] + delta).round(),
                )
