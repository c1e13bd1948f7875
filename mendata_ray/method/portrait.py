"""What a group is like, as the tests that need no reference see it. Near-duplicates count once."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.recognition import DOUBT, Recogniser
from mendata_ray.method.table import Samples

ENOUGH = 1024  # samples to estimate a spread from


@dataclass(frozen=True)
class Portrait:
    """Counts are within the search's sample. Those that default to None need a recogniser."""

    members: int
    among: int  # images of its class, or of all classes
    plain: int = 0  # classmates that do not have its look at all
    lookalikes: int = 0  # in the other classes
    control: int = 0  # images of the other classes
    distinct: float = 1.0  # the share of members that are no copies, relative to classmates
    copies: float = 0.0  # the share of those drawn that `among` leaves out as near-duplicates
    doubtful: int | None = None
    variety: float | None = None  # of what its members show; 1 is that of a whole class
    mixing: float | None = None  # the same, counting only what tells the other classes apart
    chief: int | None = None  # of a grown group: members that show the class that most do


@dataclass(frozen=True)
class Yardstick:
    """How much the images of one class usually differ in what they show."""

    recogniser: Recogniser
    means: ndarray  # (C, d) of the content
    contrasts: ndarray  # (d, known classes): what the recogniser tells each from the rest by
    variance: float
    logit_variances: ndarray  # for each known class

    @classmethod
    def of(cls, recogniser: Recogniser, means: ndarray, samples: Samples) -> Self:
        weights = recogniser.weights.mean(0, dtype=np.float32)
        contrasts = weights - weights.mean(1, keepdims=True)
        blank = cls(recogniser, means[:, slice(*recogniser.columns)], contrasts, 1.0, np.zeros(0))
        content, logits = blank._spreads(samples)
        return cls(recogniser, blank.means, contrasts, content, logits)

    def _spreads(self, samples: Samples) -> tuple[float, ndarray]:
        samples = samples[:: -(-len(samples) // ENOUGH)]
        content = samples.features[:, slice(*self.recogniser.columns)] - self.means[samples.labels]
        return float(content.var(0).sum()), (content @ self.contrasts).var(0)

    def measure(self, members: Samples) -> tuple[int, float, float]:
        """A portrait's `doubtful`, `variety` and `mixing`. A shared mark moves neither spread."""
        content, logits = self._spreads(members)
        # The recogniser may have learnt the mark as a trait of the members' own class.
        others = np.flatnonzero(self.recogniser.known) != np.bincount(members.labels).argmax()
        mixing = logits[others].sum() / max(self.logit_variances[others].sum(), 1e-9)
        doubtful = int((self.recogniser.own(members) < DOUBT).sum())
        return doubtful, content / max(self.variance, 1e-9), float(mixing)
