"""How much do a group's images differ in what they show? Poisons are unrelated pictures."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.misfits import COMPARED
from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.samples.copies import repeats
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.whitening import scatter_of, whitener

# Both are variances, relative to those within an ordinary class.
ALIKE = 0.55  # near-copies in CIFAR-10 have about this much
MIXED = 1.5  # one class gives about 1, and a mixture of CIFAR-10's from 2 to 4


class Variety(NamedTuple):
    overall: float  # of their content or of their sketches, whichever varies more
    mixing: float  # in only what tells the other classes apart
    most: float  # the mixing of the whole set

    @property
    def is_alike(self) -> bool:
        """Pictures of one thing. A strong blend evens pictures out too, but they stay varied."""
        return self.overall < (ALIKE / 2 if self.is_varied else ALIKE)

    @property
    def is_varied(self) -> bool:
        """Whether they show about as many things as a whole class does, or more."""
        return self.mixing >= MIXED / 2

    @property
    def is_mixed(self) -> bool:
        """Where classes lie far apart, even one odd class varies more than an ordinary one."""
        return self.mixing >= max(MIXED, self.most / 3)


@dataclass(frozen=True)
class Yardstick:
    """How much the images of one class usually differ."""

    recogniser: Recogniser
    means: ndarray  # (C, d) of all the features
    sketch: slice
    contrasts: ndarray  # (content, known classes): what the recogniser tells each from the rest by
    whole: ndarray  # (known classes,): the whole set's variance along each
    whiten: Tensor  # of the sketch
    usual: tuple[ndarray, ...] = ()

    @classmethod
    def of(cls, recogniser: Recogniser, means: ndarray, sketch: slice, samples: Samples) -> Self:
        weights = recogniser.weights.mean(0, dtype=np.float32)
        contrasts = weights - weights.mean(1, keepdims=True)
        whole = (samples.features[:, slice(*recogniser.columns)] @ contrasts).var(0)
        sketches = torch.from_numpy(samples.features[:, sketch])
        whiten = whitener(scatter_of(sketches - sketches.mean(0)), len(sketches))
        blank = cls(recogniser, means, sketch, contrasts, whole, whiten)
        return replace(blank, usual=blank._variances(samples))

    def _variances(self, samples: Samples) -> tuple[ndarray, ...]:
        samples = samples[:: -(-len(samples) // COMPARED)]
        residuals = samples.features - self.means[samples.labels]
        content, sketch = residuals[:, slice(*self.recogniser.columns)], residuals[:, self.sketch]
        return tuple(x.var(0, ddof=1) + 1e-12 for x in (content, sketch, content @ self.contrasts))

    def witnesses(self, samples: Samples, inside: Tensor, first: Tensor) -> Tensor:
        """The mask `inside`, less those that repeat another. Those in `first` have precedence."""
        at = torch.cat([(inside & side).nonzero()[:, 0] for side in (first, ~first)])
        z = torch.from_numpy(samples.features[:, self.sketch])[at] @ self.whiten
        return inside.index_put((at,), ~repeats(z, in_group=True))

    def variety(self, members: Samples) -> Variety:
        """A mark that they share adds to no variance."""
        own, usual = self._variances(members), self.usual
        # The recogniser may have learnt the mark as a trait of the members' own class.
        others = np.flatnonzero(self.recogniser.known) != np.bincount(members.labels).argmax()
        overall = max(own[part].sum() / usual[part].sum() for part in (0, 1))
        mixing, most = (x[others].sum() / usual[2][others].sum() for x in (own[2], self.whole))
        return Variety(float(overall), float(mixing), float(most))
