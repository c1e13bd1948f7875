"""How well does an image bear out one of its tags, or the class of one of its boxes?

Tags do not exclude each other, so each has a discriminant of its own, against the images that lack
it. A misfit is nearer to those than to its tag. Some tags cannot be seen at all, so it must also
fit worse than nearly all honest bearers.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.misfits import COMPARED
from mendata_ray.method.claims.recognition import FEWEST, HEDGE
from mendata_ray.method.claims.words import NOTHING
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.whitening import soft_whitener

HONEST_MISFITS = 0.05  # the most that a tag's own bearers are allowed to be
VARIED = 0.4  # a group's variance in what tells other tags apart, as a share of all images'
CONTRASTS = 64  # the commonest tags, which say what that is


def wrongness_along(scores: Tensor, ease: float) -> Tensor:
    """log P(score | a false tag) / P(score | a true one), for normal scores that far apart."""
    return -(HEDGE + (1 - HEDGE) * (ease * (scores - ease / 2)).clamp(max=4).exp()).log()


@dataclass(frozen=True)
class TagCheck:
    z: Tensor  # (m, d): the tag's samples, whitened, about the mean of those that lack it
    lacking: Tensor
    teachers: Tensor  # (m,)
    contrasts: Tensor  # (d, tags): the means of the other tags

    def scores(self, members: Tensor) -> tuple[Tensor, Tensor, float] | None:
        """In deviations of the images that lack it; their direction; and the teachers' mean."""
        teachers = self.teachers * (1 - members)
        if teachers.sum() < FEWEST:
            return None
        total = teachers @ self.z
        spread = (self.lacking @ total).std().clamp(min=1e-9)
        own_pull = teachers * self.z.square().sum(1)
        scores = (self.z @ total - own_pull) / spread
        return scores, total / spread, max(0.0, float(teachers @ scores / teachers.sum()))

    def contradictions(self, members: Tensor, chosen: Tensor) -> tuple[Tensor, ...] | None:
        """Misfits are strays too, if the `chosen` ones show many things. A subtype shows one."""
        if (found := self.scores(members)) is None or (members < 0.5).sum() < FEWEST:
            return None
        scores, _, ease = found
        misfits = scores < min(ease / 2, float(scores[members < 0.5].quantile(HONEST_MISFITS)))
        return misfits, misfits & (self.variety(chosen) >= VARIED)

    def variety(self, members: Tensor) -> float:
        if members.sum() < 2:
            return 0.0
        own, usual = ((z @ self.contrasts).var(0).sum() for z in (self.z[members], self.lacking))
        return float(own / usual.clamp(min=1e-9))

    def wrongness(self, members: Tensor) -> Tensor | None:
        found = self.scores(members)
        return found and wrongness_along(found[0], found[2])


@dataclass(frozen=True)
class TagChecks:
    columns: slice
    whiten: Tensor
    control: Samples  # with whitened content for features
    means: dict[int, Tensor]  # of the commonest tags there

    @classmethod
    def of(cls, samples: Samples, columns: slice) -> Self:
        content = torch.from_numpy(samples.features[:, columns])
        whiten, control = soft_whitener(content - content.mean(0)), samples[: 4 * COMPARED]
        control.features = (content[: len(control)] @ whiten).numpy()
        ids, counts = np.unique(control.said["ids"], return_counts=True)
        commonest = [x for x in ids[np.argsort(-counts, kind="stable")].tolist() if x != NOTHING]
        z = torch.from_numpy(control.features - control.features.mean(0))
        means = {tag: z[control.makes(tag)].mean(0) for tag in commonest[:CONTRASTS]}
        return cls(columns, whiten, control, means)

    def _lacking(self, tag: int) -> Tensor:
        return torch.from_numpy(self.control.features[~self.control.makes(tag)])

    def _check(self, tag: int, samples: Samples, teachers: ndarray) -> TagCheck | None:
        if len(lacking := self._lacking(tag)) < FEWEST:
            return None
        z = torch.from_numpy(samples.features[:, self.columns]) @ self.whiten
        centre = lacking.mean(0)
        others = torch.stack([mean * (other != tag) for other, mean in self.means.items()], 1)
        return TagCheck(z - centre, lacking - centre, torch.from_numpy(teachers).float(), others)

    def of_class(self, label: int, samples: Samples, half: int) -> TagCheck | None:
        check = self._check(label, samples, samples.halves == half)
        if check is None or (wrongness := check.wrongness(torch.zeros(len(samples)))) is None:
            return None
        return replace(check, teachers=check.teachers * (wrongness < 1))

    def misfits(self, samples: Samples) -> ndarray:
        return np.zeros(len(samples), bool)  # of no tag in particular

    def line(self, tag: int, samples: Samples, members: ndarray) -> ndarray:
        """For `wrongness_of`: a direction, an offset and the ease, learnt without the members."""
        check = self._check(tag, samples, ~members)
        if check is None or (found := check.scores(torch.zeros(len(samples)))) is None:
            return np.zeros(len(self.whiten) + 2)
        offset = float(self._lacking(tag).mean(0) @ found[1])
        return np.array([*(self.whiten @ found[1]).tolist(), offset, found[2]])


def wrongness_of(content: ndarray, line: ndarray) -> ndarray:
    return wrongness_along(torch.from_numpy(content @ line[:-2] - line[-2]), line[-1]).numpy()
