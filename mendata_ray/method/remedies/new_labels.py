"""Which of a finding's members may be given the label that their content suggests.

Marked images with true labels teach a model to ignore the mark, so relabelling is an antidote
even to the poisons that were missed. But the content view is public, and an attacker could steer
it. Two guards keep us from writing their labels, or a backdoor of our own:

    the sketch must agree   noise that fools the network leaves coarse colours and edges alone
    no class is favoured    or the mark would become a trigger for that class

The one exception to the second is a block with no mark: see blocks.py.
"""

import numpy as np
from numpy import ndarray

from mendata_ray.method.claims.recognition import Recogniser
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.blocks import blends_in
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.views.base import Layout

FAVOUR = 2  # times an even part of a finding's new labels: the most that one class may get


def acceptance(
    members: Samples, proposed: ndarray, honest: Samples, witness: Recogniser, layout: Layout
) -> ndarray:
    """(classes,): the share of the proposals for each class that may be written."""
    members, proposed = members[proposed != NO_LABEL], proposed[proposed != NO_LABEL]
    wanted = np.bincount(proposed, minlength=len(witness.known))
    given = np.zeros(len(wanted))
    if len(proposed) and _agrees(witness, members, proposed):
        given += even_out(wanted, int(witness.known.sum()))
    chief = int(wanted.argmax())
    is_block = 2 * wanted[chief] > len(proposed)
    if is_block and blends_in(members[proposed == chief], chief, honest, witness, layout):
        given[chief] = wanted[chief]
    return given / wanted.clip(1)


def _agrees(witness: Recogniser, members: Samples, proposed: ndarray) -> bool:
    """Whether it ranks the proposed classes clearly higher than chance would."""
    logits = witness.log_probabilities(members)[:, witness.known]
    logits -= logits.mean(0)  # a mark may tint every sketch towards one class
    columns = np.flatnonzero(witness.known).searchsorted(proposed).clip(max=logits.shape[1] - 1)
    chosen = logits[np.arange(len(proposed)), columns, None]
    rank = (logits < chosen).sum(1).mean() / (logits.shape[1] - 1)
    chance = 3 * (12 * len(proposed)) ** -0.5  # three standard errors of a mean of uniform ranks
    return bool(rank >= 0.5 + max(0.12, chance))


def even_out(wanted: ndarray, classes: int) -> ndarray:
    """As many of `wanted` as can be given while no class gets more than its part of them all."""
    part = min(0.5, FAVOUR / max(classes - 1, 1))
    most = float(wanted.max())
    for _ in range(200):
        most = min(most, part * np.minimum(wanted, most).sum())
    return np.minimum(wanted, max(most, 1.0) if (wanted > 0).sum() > 2 else most)
