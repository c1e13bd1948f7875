"""How many poisons a run would need to see, in a typical claim of this set.

Each figure is the smallest size at which a plain attack of its kind would pass the tests and the
decision. tests/benchmarks/reach.py measures how often attacks of those sizes are found.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mendata_ray.method.claims.alignment import Alignment, Direct
from mendata_ray.method.claims.discriminant import Discriminant
from mendata_ray.method.claims.judges import SLACK
from mendata_ray.method.claims.vocabulary import SMALLEST_CLAIM, Vocabulary
from mendata_ray.method.evidence.verdicts import FOR_REFERENCE, Standard
from mendata_ray.method.records import Attack, with_easier
from mendata_ray.method.samples.tails import surplus
from mendata_ray.method.search.setting import Setting

FEWEST = 40  # poisons. Fewer are often too few witnesses
TRIES = 60  # proposals and tests of one claim
HELD_OUT = 0.4  # of the poisons, in an unlucky half
GROSS_SHARE = 0.25  # of unmarked wrong labels, once they have taught the judge a little
READABLE = 0.85  # the mean rank of honest images, short of which a judge convicts nobody


def labels_mean_nothing(setting: Setting) -> bool:
    """As when the parts of a download are taken for classes. Silence is no all-clear then."""
    judges = setting.discriminants or [
        Discriminant.fit(setting.control, next(iter(setting.layout.looks.values())))
    ]
    by_chance = 0.5 + max(0.05, 1.5 / len(setting.control.samples) ** 0.5)
    return all(judge.ease is not None and judge.ease < by_chance for judge in judges)


def reach(
    setting: Setting, vocabulary: Vocabulary, standard: Standard, is_meaningless: bool
) -> dict[Attack, int]:
    """A kind that no number of poisons would show is left out."""
    total, honest = sum(setting.sides), _typical_claim(setting, vocabulary)

    def fewest(is_found: Callable[[int], bool], most: int) -> int | None:
        size = FEWEST
        while size <= most and not is_found(size):
            size += 1 + size // 20
        return size if size <= most and not is_meaningless else None

    def is_real(chance: float, size: int) -> bool:
        return standard.real(TRIES * chance ** (HELD_OUT * size)) <= standard.significance

    def is_surplus(size: int, usual: float, caught: float, times: float) -> bool:
        gross, count = usual * honest + caught * size, honest + size
        tail = standard.real(2 * surplus(gross, count, usual + SLACK))
        return gross / count + SLACK >= times * (usual + SLACK) and tail <= standard.significance

    found: dict[Attack, int | None] = {
        "clear_mark": fewest(lambda n: is_real(honest / total, n), honest * (honest < total) // 2)
    }
    networks = (x for x in setting.discriminants if x.is_strong and (x.ease or 1) >= READABLE)
    judges: list[Alignment | Discriminant] = [*setting.alignments, *networks]
    for judge in judges[:1] if honest else ():
        found["mark_and_wrong_labels"] = fewest(lambda n: is_real(0.4, n), total // 5)
        if (usual := judge.usual) is not None:
            # The surplus must be one that the decision asks for, and more than chance.
            routes = standard.decision.routes.values()
            asks = {"surplus", "false_captions" if isinstance(judge, Alignment) else "wrong_labels"}
            times = math.exp(max(x["surplus"]["level"] for x in routes if asks <= x.keys()))

            caught = judge.caught if isinstance(judge, Direct) else GROSS_SHARE
            is_seen = partial(is_surplus, usual=usual, caught=caught, times=times)
            # More than that would teach the judge so much that they pass as often as not.
            found["wrong_labels"] = fewest(is_seen, honest // 3)
    if setting.comparable:
        # The search gathers about half of a faint mark's bearers, and several groups.
        error = standard.significance * FOR_REFERENCE / (standard.claims + 1) / 4
        size = math.ceil(2 * math.log(error) / math.log(max(setting.sides[0], 0.5) / total))
        found["faint_mark"] = max(size, FEWEST) if size <= total // 5 else None
    return with_easier({kind: size for kind, size in found.items() if size is not None})


def _typical_claim(setting: Setting, vocabulary: Vocabulary) -> int:
    """The size of the median image's class, or of a fairly rare word. 0 if none can be compared."""
    total, sizes = sum(setting.sides), vocabulary.sides.sum(0)
    sizes = np.sort(
        sizes[(vocabulary.ids != setting.control.unlabelled) & (sizes <= total - SMALLEST_CLAIM)]
    )
    if not len(sizes) or (setting.control.is_exclusive and 2 * sizes.sum() < total):
        return 0
    if setting.claims == "captions":  # an attacker picks a subject, and those are rare words
        return min(int(sizes[-1]), max(200, total // 1000))
    return int(sizes[sizes.cumsum().searchsorted(sizes.sum() / 2)])
