"""What a group is like, as the tests that need no reference see it. Near-duplicates count once."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.recognition import DOUBT, Recogniser
from mendata_ray.method.samples.table import Samples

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
    sketch_variety: float = 0.0  # the same for their coarse colours and edges
    mixing: float | None = None  # variety in only what tells the other classes apart
    chief: int | None = None  # of a grown group: members that show the class that most do


class Spreads(NamedTuple):
    """Variances within classes."""

    content: float
    sketch: float
    logits: ndarray  # for each known class


@dataclass(frozen=True)
class Yardstick:
    """How much the images of one class usually differ in what they show."""

    recogniser: Recogniser
    means: ndarray  # (C, d) of all the features
    sketch: slice
    contrasts: ndarray  # (content, known classes): what the recogniser tells each from the rest by
    usual: Spreads

    @classmethod
    def of(cls, recogniser: Recogniser, means: ndarray, sketch: slice, samples: Samples) -> Self:
        weights = recogniser.weights.mean(0, dtype=np.float32)
        contrasts = weights - weights.mean(1, keepdims=True)
        blank = cls(recogniser, means, sketch, contrasts, Spreads(1.0, 1.0, np.zeros(0)))
        return replace(blank, usual=blank._spreads(samples))

    def _spreads(self, samples: Samples) -> Spreads:
        samples = samples[:: -(-len(samples) // ENOUGH)]
        residuals = samples.features - self.means[samples.labels]
        content, sketch = residuals[:, slice(*self.recogniser.columns)], residuals[:, self.sketch]
        logits = content @ self.contrasts
        return Spreads(float(content.var(0).sum()), float(sketch.var(0).sum()), logits.var(0))

    def describe(self, members: Samples, portrait: Portrait) -> Portrait:
        """`portrait`, with what takes a recogniser. A mark that they share adds to no spread."""
        own, usual = self._spreads(members), self.usual
        # The recogniser may have learnt the mark as a trait of the members' own class.
        others = np.flatnonzero(self.recogniser.known) != np.bincount(members.labels).argmax()
        return replace(
            portrait,
            doubtful=int((self.recogniser.own(members) < DOUBT).sum()),
            variety=own.content / max(usual.content, 1e-9),
            sketch_variety=own.sketch / max(usual.sketch, 1e-9),
            mixing=float(own.logits[others].sum() / max(usual.logits[others].sum(), 1e-9)),
        )
