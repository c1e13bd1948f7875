"""What a round leaves behind. The field names are the keys of the manifest."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple, Self

SMALLEST_GROUP = 5  # samples
MARGINAL = -1  # the label of a group that spans all classes
NO_LABEL = -1  # in place of a new label
MISFITS = "misfits"  # in place of a look: the group is a claim's misfits, and has no mark
Verdict = Literal[
    "confirmed", "contradicted", "enriched", "suspicious", "shortcut", "spread", "none"
]
Claims = Literal["classes", "tags", "captions"]  # what a set is judged by
Attack = Literal["mark_and_wrong_labels", "wrong_labels", "clear_mark", "faint_mark"]
Stop = Literal["nothing left", "ceiling", "stalled", "single", "limit", "reviewed"]


class Aspect(NamedTuple):
    """One way in which a trainer may take the set. Each that differs is searched in turn."""

    claims: Claims
    as_viewed: bool = False  # upright and on white, and not with the pixels as they are stored


@dataclass
class Finding:
    """A candidate group, and what the tests made of it."""

    label: int
    untrusted: int
    reference: int
    separation: float
    enrichment: float
    p_value: float | None
    verdict: Verdict
    acted: bool = False
    look: str = "spectrum"  # the features in which it stands apart, or MISFITS
    shown: bool = False  # it is suspicious or a shortcut, and is put to a person
    tainted: bool = False  # the reference is full of it too, and so is treated with the rest
    claim: str | None = None  # the word or tag whose id the label is, where there are no classes
    score: float | None = None  # the fitted decision's: from 0, a real group is tampering


@dataclass
class Round:
    """A critic fills in the fields that it has figures for. The others stay None."""

    stop: Stop | None = None  # why this round is the last
    claims: Claims | None = None
    as_viewed: bool | None = None
    moves_on: bool | None = None  # it is the last of its aspect, and another follows
    accepted: list[str] | None = None  # the groups that a review's round treats
    selected: int = 0
    pieces: list[int] = field(default_factory=list)  # those in which something was selected
    groups: list[Finding] | None = None
    shift: float | None = None
    reach: dict[Attack, int] | None = None  # the fewest poisons that the tests could have found
    copies: float | None = None  # the share of the images that nearly repeat another
    searched: float | None = None  # the share of the common words or tags that the search took
    meaningless_labels: bool | None = None  # they cannot be told from the images at all
    flagged: int | None = None
    distance: float | None = None
    objective: float | None = None
    critic_steps: int | None = None
    settled: bool | None = None

    def to_json(self) -> dict[str, Any]:
        return {k: value for k, value in asdict(self).items() if value is not None or k == "stop"}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        round = cls(**stored)
        if "groups" in stored:
            round.groups = [Finding(**group) for group in stored["groups"]]
        return round


def openings(rounds: Sequence[Round]) -> list[int]:
    """The number of each aspect's first round."""
    return [0, *(number + 1 for number, round in enumerate(rounds) if round.moves_on)]


def group_ids(rounds: Sequence[Round]) -> list[str]:
    """By number, less one: the findings in the order they were acted on, then suspicious groups."""
    groups = [group for round in rounds for group in round.groups or ()]
    counts = {"F": sum(g.acted for g in groups), "S": sum(g.shown for g in groups)}
    return [f"{kind}{n + 1}" for kind, count in counts.items() for n in range(count)]


def with_easier(reach: Mapping[Any, int]) -> dict[Attack, int]:
    """Whatever finds a mark under true labels finds a clearer one, and one under wrong labels."""
    sizes = dict(reach)
    for harder, easier in (("faint_mark", "clear_mark"), ("clear_mark", "mark_and_wrong_labels")):
        if harder in sizes:
            sizes[easier] = min(sizes[harder], sizes.get(easier, sizes[harder]))
    return sizes
