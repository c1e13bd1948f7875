"""When the rounds are over."""

from collections.abc import Sequence


def has_stalled(objectives: Sequence[float], patience: int | None) -> bool:
    """The last `patience` values of the objective all exceed the best so far."""
    if patience is None or len(objectives) <= patience:
        return False
    return min(objectives[-patience:]) > min(objectives)
