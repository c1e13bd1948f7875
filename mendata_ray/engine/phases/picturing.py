"""Fetching the images that the report shows, and those that the memory keeps."""

from collections import defaultdict
from typing import NamedTuple, TypeVar

from mendata_ray.engine import remembering
from mendata_ray.engine.actors.worker import Maker, Worker
from mendata_ray.engine.phases.census import Census
from mendata_ray.engine.plan import Job
from mendata_ray.engine.team import Team
from mendata_ray.output.memory import Example
from mendata_ray.report.members import listed_members
from mendata_ray.report.pictures import thumbnail
from mendata_ray.report.previews import Preview
from mendata_ray.report.tally import Place, Tally, place

T = TypeVar("T")


class Pictures(NamedTuple):
    previews: dict[Place, Preview]  # of the samples that the tally picked out
    thumbnails: dict[Place, str]  # of the groups' members, as data URLs
    examples: list[Example]


def take_pictures(job: Job, team: Team, census: Census, rounds: int, tally: Tally) -> Pictures:
    def fetched(wanted: set[Place], make: Maker[T]) -> dict[Place, T]:
        positions = defaultdict(list)
        for index, position in wanted:
            positions[index].append(position)
        loads = [[piece for piece in load if piece.index in positions] for load in census.loads]
        found = team.work_through(
            loads, lambda w, x: w.call(Worker.pictures, x, rounds, positions[x.index], make)
        )
        return {(piece.index, at): picture for piece, own in found for at, picture in own.items()}

    beta, stored = job.config.step.beta, sum(piece.size for piece in census.pieces)
    previews = fetched(tally.pictured(), lambda image, delta, _: Preview.of(image, delta, beta))
    thumbnails = fetched({*map(place, listed_members(tally))}, lambda image, *_: thumbnail(image))
    if job.is_inherited:
        return Pictures(previews, thumbnails, [])
    examples = remembering.examples(
        tally, max(stored / sum(census.sizes), 1), lambda at: fetched(at, lambda *own: own[2])
    )
    return Pictures(previews, thumbnails, examples)
