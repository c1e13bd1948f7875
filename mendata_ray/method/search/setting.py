"""What a round learns of the whole set before it searches, and how that meets one claim."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.method.claims.alignment import Alignment, Canonical, Direct
from mendata_ray.method.claims.discriminant import Discriminant
from mendata_ray.method.claims.judges import MISFIT, Hearing
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.records import Claims
from mendata_ray.method.samples.copies import Likeness, Witnesses
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.samples.whitening import CONTROL, Control, product
from mendata_ray.method.search.marks import Whitened
from mendata_ray.method.views.base import Layout

WEAK = 0.5  # what the word of a judge with no network counts for, beside another's


@dataclass(frozen=True)
class Setting:
    layout: Layout
    claims: Claims
    seed: int
    sides: tuple[int, int]  # untouched samples of the whole set: untrusted, and reference
    comparable: bool  # the user gave the reference, and it came the same way as the rest
    control: Control
    likeness: Likeness
    copies: float  # the share of the images that nearly repeat another
    discriminants: list[Discriminant]
    alignments: list[Alignment]

    @classmethod
    def of(cls, drawn: Samples, sides: ndarray, comparable: bool, inputs: CriticInputs) -> Self:
        layout, thinned = inputs.layout, drawn[:: -(-len(drawn) // CONTROL)]
        likeness = Likeness.of(thinned, layout)
        original = likeness.originals(thinned)
        unlabelled = inputs.unlabelled if drawn.claims is None else None
        control = Control.of(thinned[original], layout, unlabelled)
        discriminants = [
            Discriminant.fit(
                control, x, own := x in layout.networks, own and inputs.claims != "captions"
            )
            for x in layout.contents.values()
        ]
        alignments = _alignments(drawn, layout) if inputs.claims == "captions" else []
        facts = (layout, inputs.claims, inputs.config.seed or 0, (int(sides[0]), int(sides[1])))
        copies = float(1 - original.mean())
        return cls(*facts, comparable, control, likeness, copies, discriminants, alignments)


def _alignments(drawn: Samples, layout: Layout) -> list[Alignment]:
    direct = Direct.fit(drawn) if drawn.said["seen"].size else None
    return [*filter(None, [direct, *(Canonical.fit(drawn, x) for x in layout.networks)])]


class Inquiry:
    """The samples of one claim, or MARGINAL for all, without their near-duplicates."""

    def __init__(
        self, setting: Setting, claim: int, drawn: Samples, size: int, supplier: int = 0
    ) -> None:
        """`drawn` are some of the claim's samples, of which `size` in all are untrusted.

        If they are one `supplier`'s, so are their strangers, or its camera would seem peculiar.
        """
        self.setting, self.claim, self.supplier = setting, claim, supplier
        self.weight = max(size, 1) / max(int((~drawn.reference).sum()), 1)
        # Copies of one picture are an attack, if each has a false caption of its own.
        lying = np.zeros(len(drawn), bool)
        for judge in setting.alignments:
            lying |= judge.ranks(drawn) < MISFIT
        kept = setting.likeness.originals(drawn) | lying
        self.drawn, self.samples = drawn, drawn if kept.all() else drawn[kept]
        self._lying = torch.from_numpy(lying[kept])
        # The whole set's size, were it thinned as this claim is.
        self.whole_set = sum(setting.sides) / self.weight * float(kept.mean())
        control = setting.control
        # A small claim needs few strangers to stand out from.
        self.compared = control.samples[: max(8 * len(drawn), CONTROL // (1 if supplier else 4))]
        is_stranger = control.strangers(claim, supplier)
        self.is_stranger = torch.from_numpy(is_stranger[: len(self.compared)])
        self.strangers = self.compared[self.is_stranger.nonzero()[: CONTROL // 8, 0].numpy()]
        self.metrics = control.metrics(claim)
        self.whitened = Whitened.of(self.samples.features, self.metrics)
        judges: list[Alignment | Discriminant] = [*setting.alignments, *setting.discriminants]
        self.heard = [(x, own) for x in judges if (own := x.hear(claim, self.samples))]
        self.hearings: list[Hearing] = [hearing for _, hearing in self.heard]
        is_weak = [isinstance(own, Discriminant) and not own.is_network for own, _ in self.heard]
        self.credit = torch.where(torch.tensor(is_weak or [False]), WEAK, 1.0)  # of each hearing
        unrelated = self.strangers if len(self.strangers) else None
        self._witnesses = unrelated and Witnesses(setting.likeness, self.samples, unrelated)

    def witnesses(self, members: Tensor, first: Tensor) -> Tensor:
        """The mask `members`, less those that repeat another. Those in `first` have precedence."""
        if not self._witnesses:
            return members
        at = torch.cat([(members & side).nonzero()[:, 0] for side in (first, ~first)])
        return members.index_put((at,), self._witnesses.among(at) | self._lying[at])

    def along(self, directions: Tensor, offsets: Tensor) -> Tensor:
        """(compared, K): how far the control lies along these marks."""
        return product(torch.from_numpy(self.compared.features), directions.T) - offsets
