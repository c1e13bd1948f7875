"""What a round leaves behind. The field names are the keys of the manifest."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

MARGINAL = -1  # the label of a group that spans all classes
NO_LABEL = -1  # in place of a new label
# Besides groups in a view's looks, the images that do not show their label are candidates.
MISFITS, DOUBTFUL, GROWN = "misfits", "doubtful", "grown"
Verdict = Literal["confirmed", "mislabelled", "blatant", "shared", "spread", "none"]
Stop = Literal["nothing left", "ceiling", "stalled", "single", "limit"]


def finding_id(number: int) -> str:
    """Findings are numbered from 1, in the order in which they were acted on."""
    return f"F{number}"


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
    look: str = "spectrum"  # the features in which it stands apart, or one of the three above


@dataclass
class Round:
    """A critic fills in the fields that it has figures for. The others stay None."""

    stop: Stop | None = None  # why this round is the last
    selected: int = 0
    pieces: list[int] = field(default_factory=list)  # those in which something was selected
    groups: list[Finding] | None = None
    shift: float | None = None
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
