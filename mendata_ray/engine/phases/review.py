"""Applying a person's judgement to a run's rounds, which themselves never change.

So an id means the same for as long as the folder lasts, and any judgement can be taken back.
A rejected finding's edits are passed over by the write. Accepted groups get one more round.
"""

from collections.abc import Sequence

from mendata_ray.config import ReviewConfig
from mendata_ray.data.output import MANIFEST
from mendata_ray.data.state import State
from mendata_ray.engine.upgrade import stored_critic
from mendata_ray.errors import InputError
from mendata_ray.method.critics.base import Critic
from mendata_ray.method.records import Round, group_ids


def check_ids(review: ReviewConfig, known: Sequence[str]) -> None:
    for key, ids in review.model_dump().items():
        if unknown := [name for name in ids if name not in known]:
            choice = f"Its ids are {', '.join(known[:40])}." if known else "It has none to judge."
            raise InputError(f"`review.{key}`: this run has no group {unknown[0]}. {choice}")


def record(review: ReviewConfig, rounds: list[Round], state: State) -> list[Round]:
    """Make this the folder's review. Returns the rounds that still hold under it."""
    check_ids(review, group_ids(rounds))
    if review != ReviewConfig(**state.read_review()):
        state.storage.remove(f"{state.output}/{MANIFEST}")
        if rounds[-1].stop == "reviewed":
            rounds = rounds[:-1]
            state.storage.remove(state.round_record(len(rounds)))
        state.storage.write_json(state.url("review.json"), review.model_dump())
    return rounds


def numbers_of(ids: Sequence[str], rounds: Sequence[Round]) -> list[int]:
    return [number for number, name in enumerate(group_ids(rounds), 1) if name in ids]


def suspecting(
    ids: Sequence[str], rounds: Sequence[Round], state: State, kind: type[Critic]
) -> Critic | None:
    """A critic that flags those of these groups that are suspicious, if any is."""
    if not (numbers := numbers_of([name for name in ids if name.startswith("S")], rounds)):
        return None
    last = len(rounds) - 1 - (rounds[-1].stop == "reviewed")
    return stored_critic(kind, state, last).suspecting(numbers)
