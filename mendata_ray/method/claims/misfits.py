"""Would these images be misfits, had their group not taught the recogniser?

A mark that many poisons share becomes, to a recogniser, a trait of their class. So here the class
is learnt again without them: its mean, and the spread that they added to the covariance.
Shapes: m samples of one class, d features, K known classes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.recognition import BAR, FEWEST, HEDGE, damped_factor, temperature_for
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.whitening import class_means, scatter_of

COMPARED = 1024  # unseen images, from which the temperature and the bars are taken


@dataclass(frozen=True)
class HalfRecogniser:
    """A linear discriminant that one half of the set has taught."""

    columns: slice
    centre: Tensor
    whiten: Tensor
    known: ndarray  # (K,) their labels
    means: Tensor  # (K, d), whitened
    bias: Tensor  # (K,)
    shares: Tensor  # (K,) of the samples that taught it
    noise: float  # an unseen image's squared distance from its class's mean
    temperature: float
    unseen: Tensor  # (COMPARED, d), whitened
    unseen_labels: ndarray

    @classmethod
    def fit(cls, taught: Samples, unseen: Samples, columns: slice) -> Self | None:
        labels, sizes = np.unique(taught.labels, return_counts=True)
        known = labels[sizes >= FEWEST // 2]
        taught, unseen = (x[np.isin(x.labels, known)] for x in (taught, unseen))
        if len(known) < 2 or len(unseen) < FEWEST:
            return None
        unseen = unseen[:: -(-len(unseen) // COMPARED)]
        x, y = torch.from_numpy(taught.features[:, columns]), _places(known, taught)
        means, counts = class_means(x, y, len(known))
        factor = damped_factor(scatter_of(x - means[y]), len(x))
        identity, centre = torch.eye(len(factor)).double(), means.mean(0)
        whiten = torch.linalg.solve_triangular(factor, identity, upper=False).T.float()
        means, y = (means - centre) @ whiten, _places(known, unseen)
        z = (torch.from_numpy(unseen.features[:, columns]) - centre) @ whiten
        noise = float((z - means[y]).square().sum(1).median())
        bias = (noise / counts - means.square().sum(1)) / 2
        temperature = temperature_for(z @ means.T + bias, y)
        model = (centre, whiten, known, means, bias, counts / len(x), noise, temperature)
        return cls(columns, *model, z, unseen.labels)

    def of_class(self, label: int, samples: Samples, teachers: ndarray) -> "ClassCheck":
        """Of these `samples` of one class, only those in the mask `teachers` may teach it."""
        z = (torch.from_numpy(samples.features[:, self.columns]) - self.centre) @ self.whiten
        z = torch.cat([z, self.unseen[self.unseen_labels != label]])
        others = torch.from_numpy(self.known != label)
        rivals, share = (z @ self.means.T + self.bias)[:, others], float(self.shares[~others].sum())
        return ClassCheck(
            self, z, rivals, self.means[others], share, torch.from_numpy(teachers).float()
        )


@dataclass(frozen=True)
class ClassCheck:
    recogniser: HalfRecogniser
    z: Tensor  # the class's m samples, and then unseen ones of the other classes
    rivals: Tensor  # their logits for each other class
    rival_means: Tensor
    share: float  # this class's, of the samples that taught the covariance
    teachers: Tensor  # (m,)

    def _odds(self, members: Tensor) -> tuple[Tensor, Tensor] | None:
        """Log odds of showing this class, and the likeliest other. None if too few can teach."""
        teachers, gone, z = self.teachers * (1 - members), self.teachers * members, self.z
        if teachers.sum() < FEWEST // 2:
            return None
        total, lost = torch.stack([teachers, gone]) @ z[: len(teachers)]
        # Each teacher is judged by the others' mean.
        own = torch.nn.functional.pad(teachers, (0, len(z) - len(teachers)))
        count, along, lengths = teachers.sum() - own, z @ total, z.square().sum(1)
        squared = (total @ total - 2 * own * along + own**2 * lengths) / count**2
        logit = (along - own * lengths) / count - (squared - self.recogniser.noise / count) / 2

        # The members made the class seem to vary along `apart`, so the metric all but ignores how
        # they differ from it. Taking that variance out is a change of rank one (Sherman-Morrison).
        mean, part = total / teachers.sum(), gone.sum() / self.teachers.sum()
        apart = (lost / gone.sum().clamp(min=1e-6) - mean) * (self.share * part * (1 - part)).sqrt()
        apart = apart / (1 - apart @ apart).clamp(min=0.01).sqrt()
        places, centres = z @ apart, torch.cat([mean[None], self.rival_means]) @ apart
        logits = torch.cat([logit[:, None], self.rivals], 1) + centres * (
            places[:, None] - centres / 2
        )
        logits *= self.recogniser.temperature
        return logits[:, 0] - logits[:, 1:].logsumexp(1), logits[:, 1:].argmax(1)

    def contradictions(self, members: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor] | None:
        """Masks (m,) of misfits and of strays, once the class is learnt without `members`.

        A stray shows neither its label nor the class that most of the `chosen` are taken for.
        """
        if (found := self._odds(members)) is None or len(self.z) == len(members):
            return None
        odds, own, shown = found[0], found[0][: len(members)], found[1][: len(members)]
        confusion = shown[chosen & (own < 0)].bincount(minlength=1).argmax()
        return own < odds[len(members) :].quantile(BAR), (own < 0) & (shown != confusion)

    def wrongness(self, members: Tensor) -> Tensor | None:
        """(m,): log P(content | the label is wrong) / P(content | it is true)."""
        if (found := self._odds(members)) is None:
            return None
        classes = len(self.recogniser.known)
        true = (1 - HEDGE) * found[0][: len(members)].sigmoid() + HEDGE / classes
        return ((1 - true) / (classes - 1) / true).log()


def _places(known: ndarray, samples: Samples) -> Tensor:
    return torch.from_numpy(known.searchsorted(samples.labels))
