"""Erasing a mark that covers part of a truly labelled image. inpainting.py has the mathematics."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray

from mendata_ray.method.critic import Arrays, Critic, Diagnosis
from mendata_ray.method.records import SMALLEST_GROUP
from mendata_ray.method.remedies.base import Edit, Remedy, Survey, Workbench
from mendata_ray.method.remedies.inpainting import LARGEST, cell_moments, covered, filled, locate


class Erase(Remedy):
    alters = True

    def suits(self, diagnosis: Diagnosis) -> ndarray:
        return diagnosis.label_is_true

    def plan(self, survey: Survey, critic: Critic) -> Arrays:
        """The classes whose finding covers part of the picture, and which part."""
        labels, counts, sums = survey(self, lambda images, *_: cell_moments(images))
        marks = {
            int(labels[i]): locate(
                torch.from_numpy(sums[:, i] / counts[:, i, None, None, None, None])
            )
            for i in np.flatnonzero(counts.min(0) >= SMALLEST_GROUP)
        }
        marks = {label: mark for label, mark in marks.items() if mark[0].any() or mark[1]}
        return {
            "labels": np.array(list(marks), int),
            "cells": np.array([cells.numpy() for cells, _ in marks.values()]),
            "barred": np.array([barred for _, barred in marks.values()]),
        }

    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        for batch in bench.batches(at[np.isin(bench.cohorts[at], plan["labels"])]):
            own = plan["labels"].searchsorted(bench.cohorts[batch.at])
            cells, barred = (torch.from_numpy(plan[name][own]) for name in ("cells", "barred"))
            masks = covered(batch.images, cells, barred)
            result, area = filled(batch.images, masks).float(), masks.float().mean((1, 2))
            findings = diagnosis.finding[at.searchsorted(batch.at)]
            cured = ((area > 0) & (area <= LARGEST)).numpy()
            # Erasing leaves no trace of what it covers. This catches a mark with another part.
            cured &= ~bench.still_marked(batch, result, findings, traces=False)
            if cured.any():
                kept = torch.from_numpy(cured)
                yield Edit(
                    batch.at[cured], "perturbed", (result - batch.images)[kept], result[kept]
                )
