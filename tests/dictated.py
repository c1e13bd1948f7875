"""A critic that is told each image's fate, so that any remedy can be sent through the engine."""

from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
import torch

from mendata_ray.engine import plan
from mendata_ray.method import actions
from mendata_ray.method.critic import FLAGGED, Diagnosis
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.records import MARGINAL, NO_LABEL, Finding, Round
from mendata_ray.method.remedies.base import Edit, Step
from mendata_ray.sets.samples.sample import digest

RETOUCH, LEAVE_OUT, BLUER = "retouch", "leave out", 60
SETTINGS = {"extractor.name": "spectrum", "seed": 0, "selection.rho": 1}
FATES = {}  # by the image's digest: one of those two, or the number of a new class


@dataclass(frozen=True)
class Dictated(GroupCritic):
    @classmethod
    def fit(cls, population, previous, inputs, round):
        finding = Finding(MARGINAL, len(FATES), 0, 9.0, 9.0, 0.0, "contradicted", acted=True)
        return cls(), Round(groups=[finding] * (round == 0), reach={"clear_mark": 1})

    def for_next_aspect(self, *_):
        return self

    def score(self, samples):
        return np.array([2 * FLAGGED * (seed in FATES) for seed in samples.seeds.tolist()], float)

    def diagnose(self, samples):
        fates = [FATES.get(seed) for seed in samples.seeds.tolist()]
        labels = [fate if isinstance(fate, int) else NO_LABEL for fate in fates]
        is_true = np.array([fate == RETOUCH for fate in fates], bool)
        return Diagnosis(np.ones(len(fates), np.int64), is_true, np.array(labels, int))

    def to_arrays(self):
        return {"nothing": np.zeros(0)}

    @classmethod
    def from_arrays(cls, arrays):
        return cls()


class Bluer(Step):
    def edits(self, at, diagnosis, bench, plan):
        for batch in bench.batches(at):
            delta = torch.tensor([0.0, 0, BLUER]).view(3, 1, 1).expand(batch.images.shape)
            yield Edit(batch.at, "perturbed", delta, batch.images + delta)


@contextmanager
def dictating(fates):
    """`fates` is by the images' bytes. Run with SETTINGS, and with the team in this process."""
    with (
        mock.patch.dict(FATES, {digest(data): fate for data, fate in fates.items()}),
        mock.patch.dict(plan.CRITICS, groups=Dictated),
        mock.patch.dict(actions.STEPS, filter=[Bluer]),
    ):
        yield
