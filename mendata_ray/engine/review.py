"""Applying a person's judgement to a run's rounds, which themselves never change.

So an id means the same for as long as the folder lasts, and any judgement can be taken back.
A rejected finding's edits are passed over by the write. Accepted groups get one more round.
"""

from collections.abc import Sequence

from mendata_ray.config import ReviewConfig
from mendata_ray.manifest import MANIFEST
from mendata_ray.method.critic import Critic
from mendata_ray.method.records import Round, group_ids
from mendata_ray.output.folder import EARLIER
from mendata_ray.output.state import State


def record(review: ReviewConfig, rounds: list[Round], state: State) -> list[Round]:
    """Make this the folder's review. Returns the rounds that still hold under it.

    The data is touched only once the manifest is gone, and each step may be taken twice.
    """
    storage, manifest = state.storage, f"{state.output}/{MANIFEST}"
    storage.write_json(state.url("review.json"), review.stored(), durable=True)
    if storage.exists(manifest):
        storage.write(f"{state.output}/{EARLIER}", storage.read(manifest), durable=True)
        storage.remove(manifest)
    if rounds[-1].stop == "reviewed" and rounds[-1].accepted != review.accept:
        rounds = rounds[:-1]
        storage.remove(state.round_record(len(rounds)))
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
    return kind.from_arrays(state.storage.read_arrays(state.critic(last))).suspecting(numbers)
