"""One run from start to finish: views, then rounds of findings and remedies, then the write.

The driver holds no features and no pixels.
"""

from dataclasses import dataclass
from typing import cast

from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.actors.write import Receipt
from mendata_ray.engine.cluster.process import UNUSED_GPU
from mendata_ray.engine.cluster.shape import Shape
from mendata_ray.engine.phases.account import account
from mendata_ray.engine.phases.audit import check_whole
from mendata_ray.engine.phases.census import Census, take_census
from mendata_ray.engine.phases.picturing import Pictures, take_pictures
from mendata_ray.engine.phases.rounds import run_review, run_rounds
from mendata_ray.engine.plan import Plan
from mendata_ray.engine.team import Team
from mendata_ray.manifest import Record
from mendata_ray.method.records import Round
from mendata_ray.output.memory import KNOWN
from mendata_ray.progress import Progress
from mendata_ray.report.tally import Tally
from mendata_ray.sets.formats.indexes import Recount
from mendata_ray.sets.samples.splits import split_of
from mendata_ray.sets.writers import parts
from mendata_ray.sets.writers.carrying import in_loads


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


def drive(plan: Plan, progress: Progress, team: Team) -> Outcome:
    """Every step goes on from what is stored, so another team can take over at any point."""
    progress.say(f"Running {team.shape}")
    if team.shape.gpus and "cpu" in team.devices:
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
        census, rounds, receipts, carried, joined, table, tally, pictures, team.shape, team.devices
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
