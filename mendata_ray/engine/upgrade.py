"""Reading the critic of a round, whichever release stored it.

Up to release 0.3.0, a critic held bare groups beside its mixtures, and those of the suspicious
groups under a prefix. Each becomes one of today's mixtures, so that such a run can be resumed and
reviewed. Its four recognisers become their mean, and a review of it relabels nothing anew.
"""

from collections.abc import Iterator

import numpy as np

from mendata_ray.data.state import State
from mendata_ray.method.claims.alignment import Alignment
from mendata_ray.method.claims.discriminant import Margins
from mendata_ray.method.claims.judges import Rule
from mendata_ray.method.critics.base import Arrays, Critic
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.search.growth import FLAGGED_ODDS, Mixture

UNKNOWN = -1e4  # the bias of a class that a recogniser had not learnt
RANKED = 64  # groups that were not acted on, and are kept for the order that they give


def stored_critic(kind: type[Critic], state: State, round: int) -> Critic:
    arrays = state.storage.read_arrays(state.critic(round))
    if kind is not GroupCritic or ("found" not in arrays and "acted" not in arrays):
        return kind.from_arrays(arrays)
    if "acted" in arrays:  # format 1 did not number its findings
        acted = arrays["acted"]
        arrays |= {"finding": acted.cumsum() * acted, "found": acted.sum()}
    suspects = _under("suspects.", arrays)
    shown = [own for own in _mixtures(suspects) if own.finding] if suspects else []
    return GroupCritic([*_mixtures(arrays), *shown], int(arrays["found"]))


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _mixtures(arrays: Arrays) -> Iterator[Mixture]:
    grown = _under("mixtures.", arrays)
    for at, finding in enumerate(map(int, grown.get("finding", ()))):
        claim, centres = int(grown["label"][at]), grown["centres"][at]
        offset = centres.mean() if claim == MARGINAL or "settled" in arrays else centres[claim]
        shape = (grown["marks"][at], float(grown["prior"][at]), float(grown["truthful"][at]))
        rule = _rule(arrays, claim, finding)
        yield Mixture(claim, grown["direction"][at], float(offset), *shape, rule, 0, finding)
    for place, at in enumerate(np.argsort(-(arrays["finding"] + arrays["belief"]), kind="stable")):
        if (finding := int(arrays["finding"][at])) or place < RANKED:
            # Halfway between these two means, the odds are the prior.
            moments = np.array([[0, 1], [2 * arrays["threshold"][at], 1]])
            line = (int(arrays["label"][at]), arrays["direction"][at], float(arrays["offset"][at]))
            yield Mixture(*line, moments, FLAGGED_ODDS, 1.0, finding=finding)


def _rule(arrays: Arrays, claim: int, finding: int) -> Rule | None:
    if own := _under("recogniser.", arrays):
        bias = own["bias"].mean(0)
        known = np.flatnonzero(bias > UNKNOWN / 2)
        weights = np.vstack([own["weights"].mean(0), bias[known]])
        return Margins(own["columns"], known, weights, np.array([1, np.log(len(known) - 1)]))
    if own := _under("alignment.", arrays):
        # A fit was the cosine of the two sides, each times their correlations.
        scales = own["correlations"][:, None] if len(own["correlations"]) else 1
        maps = (own["image_maps"] * scales, own["text_maps"] * scales)
        return Alignment(own["columns"], *maps, own["edges"], own["lies"], np.zeros(0))
    if (line := arrays.get(f"lines.{finding}")) is not None:
        weights, ease = np.append(line[:-2], -line[-2])[:, None] * [1, 0], line[-1]
        return Margins(
            arrays["content"], np.array([claim]), weights, np.array([ease, -(ease**2) / 2])
        )
    return None
