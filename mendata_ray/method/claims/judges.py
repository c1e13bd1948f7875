"""What every judge offers. It says how well an image bears out a class, a tag or a caption.

Each content view has judges of its own. They are never merged, so to fool one is not to fool all.
Shapes: m samples that make one claim, K groups among them.
"""

from typing import NamedTuple, Protocol

import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.samples.table import Samples

HEDGE = 0.02  # the share of honest images that mislead a judge, however clear they are
# A misfit bears its claim out less well than this share of the *strangers*, who do not make it,
# reach. A gross misfit is in their lower half.
MISFIT, GROSS = 0.75, 0.5
SLACK = 0.005  # is added to a share of gross misfits, since the usual one may have been seen as 0


class Opinion(NamedTuple):
    """(m, K) each: of every sample, once the claim is learnt without each group."""

    wrongness: Tensor  # log P(content | the claim is false) / P(content | it is true)
    ranks: Tensor  # the share of strangers who bear it out less well. 1 where nothing can tell

    @classmethod
    def none(cls, members: Tensor) -> "Opinion":
        return cls(torch.zeros(members.shape), torch.ones(members.shape))


class Rule(Protocol):
    """A judge's opinion of one claim, in a form that is stored and applies to any sample."""

    def wrongness(self, samples: Samples) -> ndarray: ...


class Hearing(Protocol):
    """One judge, and the samples of one claim."""

    @property
    def usual(self) -> float | None:
        """An ordinary claim's share of gross misfits. None if they are no evidence unmarked."""

    def opinion(self, members: Tensor, teachers: Tensor | None = None) -> Opinion:
        """`members` (m, K) may not teach it the claim, nor any outside the mask `teachers`."""

    def rule(self, members: Tensor) -> Rule:
        """For one group (m,)."""


class Unmoved(NamedTuple):
    """A hearing in which no group can have taught the judge much, so it is not learnt again."""

    settled: Opinion  # (m,) each
    stored: Rule
    usual: float | None

    def opinion(self, members: Tensor, teachers: Tensor | None = None) -> Opinion:
        return Opinion(*(x[:, None].expand(members.shape) for x in self.settled))

    def rule(self, members: Tensor) -> Rule:
        return self.stored


def hedged(log_odds: Tensor) -> Tensor:
    """The wrongness that follows from these log odds of a true claim against a false one."""
    return -(HEDGE + (1 - HEDGE) * log_odds.clamp(max=4).exp()).log()
