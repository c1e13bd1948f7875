"""The control for a defence: its changes, made to random clean images, with every poison left in.

Noise in a few images can hinder a backdoor by itself. A defence has removed the poison only as far
as it does better than this.
"""

import torch
from torch import Tensor

from mendata_ray.evaluation.defences import Split


def misplaced(before: Split, after: Split, poisoned: Tensor, seed: int) -> Split:
    """As many clean images are left out, and others get the changes of pixels. No label changes."""
    random = torch.Generator().manual_seed(seed)
    clean = (~poisoned & ~before.reference).nonzero()[:, 0]
    clean = clean[torch.randperm(len(clean), generator=random)]
    left_out, clean = clean.tensor_split([int((~after.kept).sum())])
    changed = after.retouched(before.data).nonzero()
    changed = changed[torch.randperm(len(changed), generator=random)[: len(clean)], 0]
    rows, images = clean[: len(changed)], before.data.images
    changes = after.data.images[changed].float() - images[changed]
    data = before.data.replacing(rows, images[rows] + changes)
    return Split(data, before.reference, before.kept.index_fill(0, left_out, False))
