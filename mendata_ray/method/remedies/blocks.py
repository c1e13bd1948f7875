"""May a finding move to one class as a block?

Only if it would blend in there. Labels that were simply swapped are then put right, while any mark
that the search could find in that class keeps it out, since it would become a trigger there.
"""

import numpy as np
import torch

from mendata_ray.method.claims.vocabulary import SMALLEST_CLAIM
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.samples.tails import concentrated
from mendata_ray.method.samples.whitening import Control
from mendata_ray.method.search.groups import MARGIN, find_groups
from mendata_ray.method.views.base import Layout

CHANCE = 0.001  # a group that is mostly the block's, and less likely than this to be, is a mark


def blends_in(block: Samples, label: int, honest: Samples, layout: Layout) -> bool:
    """Whether `block` could pass for a random part of class `label` among the `honest` samples."""
    natives = honest[honest.labels == label]
    if min(len(block), len(natives)) < SMALLEST_CLAIM:
        return False
    joined = np.concatenate([block.features, natives.features])
    return not any(
        _stands_out(metric(joined), len(block), metric.axes is not None)
        for metric in Control.of(honest, layout).metrics(label).values()
    )


def _stands_out(z: torch.Tensor, moved: int, is_white: bool) -> bool:
    """Whether the first `moved` rows lie apart from the rest: all of them, or a group of them."""
    block, natives = z.tensor_split([moved])
    by_chance = block.var(0).sum() / len(block) + natives.var(0).sum() / len(natives)
    if (block.mean(0) - natives.mean(0)).square().sum() - by_chance > MARGIN**2:
        return True
    return any(
        concentrated(inside[:moved], inside[moved:]) < CHANCE
        for inside in find_groups(z, is_white).members.T
    )
