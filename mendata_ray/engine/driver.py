"""One run from start to finish: views, then rounds of findings and remedies, then the write.

The driver holds no features and no pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.actors.write import Receipt
from mendata_ray.engine.cluster.process import UNUSED_GPU
from mendata_ray.engine.cluster.shape import (
    Shape,
    helped_now,
    live_nodes,
    places_within,
    shape_to_start,
)
from mendata_ray.engine.phases.account import account
from mendata_ray.engine.phases.audit import check_whole
from mendata_ray.engine.phases.census import Census, take_census
from mendata_ray.engine.phases.picturing import Pictures, take_pictures
from mendata_ray.engine.phases.rounds import run_review, run_rounds
from mendata_ray.engine.plan import Plan
from mendata_ray.engine.team import RoomToGrow, Team, TeamLost
from mendata_ray.errors import MendataError
from mendata_ray.manifest import Record
from mendata_ray.method.records import Round
from mendata_ray.output.folder import remove_partial_files
from mendata_ray.output.memory import KNOWN
from mendata_ray.progress import Progress
from mendata_ray.report.tally import Tally
from mendata_ray.sets.formats.indexes import Recount
from mendata_ray.sets.samples.pieces import FILES_PER_PIECE, piece_bytes
from mendata_ray.sets.samples.splits import split_of
from mendata_ray.sets.writers import parts
from mendata_ray.sets.writers.carrying import in_loads

ASKED_AT_ONCE = 16  # places for further workers, or as many as there are already


@dataclass(frozen=True)
class Outcome:
    census: Census
    rounds: list[Round]
    receipts: list[Receipt]  # by piece
    carried: list[Record]  # files that belong to no one sample, or their parts
    joined: list[Record]  # files that were put together from the pieces' parts
    table: list[Record]  # samples.parquet, or its parts
    tally: Tally
    pictures: Pictures
    shape: Shape
    devices: list[str]


def drive(plan: Plan, progress: Progress, check_lock: Callable[[], None]) -> Outcome:
    """Ray restarts single actors. When it cannot, a new team takes over from the checkpoints."""
    config, state = plan.job.config.engine, plan.job.state()
    useful = _useful_workers(plan)
    shape, wanted = shape_to_start(config, useful)
    setbacks, furthest = 0, -1
    while True:
        missing, lost = min(wanted - shape.workers, max(shape.workers, ASKED_AT_ONCE)), False
        team = Team(plan, helped_now(shape, config, useful), check_lock, missing)
        try:
            return _attempt(plan, team, progress)
        except RoomToGrow as room:
            shape = replace(shape, workers=shape.workers + room.workers)
        except TeamLost as loss:
            # A loss counts against the retries only if nothing was saved since the last one.
            saved, lost = len(state.storage.call("find", state.url(""))), True
            setbacks, furthest = 1 if saved > furthest else setbacks + 1, saved
            if setbacks > config.retries:
                raise MendataError(
                    f"Actors keep dying ({loss}). If memory ran out, lower --workers. "
                    "Repeat the command to resume."
                ) from None
            progress.say(f"Going on from the last checkpoint: {loss}")
        finally:
            team.close()
        if lost:
            shape = _after_loss(shape, config.startup_seconds, progress)
        # Or the next loss would count them as saved, and the retries would never run out.
        remove_partial_files(state.storage, state.output)


def _useful_workers(plan: Plan) -> int:
    target = piece_bytes(plan.sources, plan.job.config.engine.piece_mb)
    return sum(max(1, s.size // target, -(-len(s.files) // FILES_PER_PIECE)) for s in plan.sources)


def _after_loss(shape: Shape, patience: float, progress: Progress) -> Shape:
    """Ask for the lost workers' places, wait for them, and then settle for those there are."""
    if shape.fits(live_nodes()):
        return shape
    progress.say(f"Waiting up to {patience:g} s for a node to replace it")
    if not (found := places_within(shape, patience)):
        raise MendataError("No node is left that can hold a worker. Repeat the command to resume.")
    return replace(shape, workers=found)


def _attempt(plan: Plan, team: Team, progress: Progress) -> Outcome:
    with progress.timing("start"):
        devices = team.start()
    progress.say(f"Running {team.shape}")
    if team.shape.gpus and "cpu" in devices:
        progress.say(f"Warning: {UNUSED_GPU}")
    census = take_census(plan, team, progress)
    if plan.previous and not plan.job.state().storage.exists(plan.job.state().url(KNOWN)):
        with progress.timing("recall"):
            team.gather([team.workers[0].call(Worker.learn_marks, team.module)])
    rounds = run_rounds(plan.job, team, census, progress)
    rounds = run_review(plan.job, team, census, rounds, progress)
    receipts = _write(plan, team, census, len(rounds), progress)
    written = [record for receipt in receipts for record in receipt["files"]]
    carried = _carry(plan, team, census, written, progress)
    joined = _join(plan, team, written + carried, progress)
    with progress.timing("account"):
        tally, table = account(plan.job, team, census, rounds)
        pictures = take_pictures(plan.job, team, census, len(rounds), tally)
    if plan.job.mode == "purify":
        by_piece = list(zip(census.pieces, receipts, strict=True))
        check_whole(
            plan.intake, plan.job.config.output.format, by_piece, carried, joined, tally.fates
        )
    return Outcome(
        census, rounds, receipts, carried, joined, table, tally, pictures, team.shape, devices
    )


def _write(
    plan: Plan, team: Team, census: Census, rounds: int, progress: Progress
) -> list[Receipt]:
    with progress.phase("write", sum(piece.size for piece in census.pieces), "B") as advance:
        receipts = {}
        for piece, receipt in team.each_piece(
            census.loads, lambda w, own: w.call(Worker.write, own, rounds)
        ):
            receipts[piece.index] = receipt
            advance(piece.size)
    return [receipts[piece.index] for piece in census.pieces]


def _carry(
    plan: Plan, team: Team, census: Census, written: list[Record], progress: Progress
) -> list[Record]:
    loads = list(in_loads(plan.intake.carried))
    if not loads:
        return []
    untrusted = (
        n for piece, n in zip(census.pieces, census.sizes, strict=True) if piece.role == "untrusted"
    )
    kept = sum(
        record.get("samples", 0) for record in written if _path_of(record).startswith("data/")
    )
    recount = Recount(split_of(plan.job.config.data.split or "") or "train", sum(untrusted), kept)
    with progress.phase("copy", len(plan.intake.carried), "files") as advance:
        found = {}
        for number, records in team.work_through(
            team.dealt(range(len(loads))),
            lambda w, n: w.call(Worker.carry, loads[n], n, recount),
        ):
            found[number] = records
            advance(len(loads[number]))
    return [record for number in range(len(loads)) for record in found[number]]


def _path_of(record: Record) -> str:
    """In the finished output."""
    return cast(parts.Part, record)["route"][0][0] if "route" in record else record["path"]


def _join(plan: Plan, team: Team, written: list[Record], progress: Progress) -> list[Record]:
    state = plan.job.state()
    files = parts.by_file(cast(parts.Part, record) for record in written if "route" in record)
    if not files:
        return []
    loads = team.dealt(range(len(files)))
    with progress.timing("join"):
        joined = dict(team.work_through(loads, lambda w, i: w.call(Worker.join, files[i])))
        state.storage.remove(f"{state.output}/{parts.FOLDER}")
    return [joined[i] for i in range(len(files))]
