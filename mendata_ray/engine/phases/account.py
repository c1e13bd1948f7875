"""samples.parquet and its totals. The workers make the parts; the driver joins only a small one."""

import numpy as np

from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.phases.census import Census
from mendata_ray.engine.plan import Job
from mendata_ray.engine.remembering import known_marks
from mendata_ray.engine.team import Team
from mendata_ray.manifest import Record
from mendata_ray.method.records import Round
from mendata_ray.method.samples.table import positions_by_class
from mendata_ray.output import sample_table
from mendata_ray.output.folder import SAMPLES, describe
from mendata_ray.report.tally import BINS, Gallery, Tally, galleries_for

PART_ROWS, PART_PIECES = 2**20, 256  # the most of each, roughly, in one part
WAITING = "state/table"  # where parts wait to be joined


def account(
    job: Job, team: Team, census: Census, rounds: list[Round]
) -> tuple[Tally, list[Record]]:
    """The totals, and the record of each file of the table."""
    storage, url = job.state().storage, f"{job.output}/{SAMPLES}"
    is_joined = sum(census.sizes) <= job.config.engine.join_rows
    galleries = galleries_for(rounds, census.classes.names)
    galleries |= {mark.id: Gallery(mark.group["label"]) for mark in known_marks(job)}
    tally = Tally(_edges(job, census), galleries)
    blank = team.sent_once(tally)
    filled = np.cumsum(np.maximum(census.sizes, PART_ROWS // PART_PIECES))
    parts = [pieces.tolist() for _, pieces in positions_by_class(filled // PART_ROWS)]
    paths = [f"{WAITING if is_joined else SAMPLES}/{n:06d}.parquet" for n in range(len(parts))]
    if not is_joined or not storage.call("isfile", url):
        storage.remove(url)  # an earlier attempt may have chosen the other form

    loads = team.dealt(range(len(parts)))
    records: list[Record] = []
    early: dict[int, tuple[Tally, Record]] = {}
    for number, answer in team.work_through(
        loads, lambda w, n: w.call(Worker.account, parts[n], paths[n], blank)
    ):
        early[number] = answer
        while len(records) in early:  # in order, so that the team's timing cannot show
            part, record = early.pop(len(records))
            tally.absorb(part)
            records.append(record)
    if not is_joined:
        return tally, records
    waiting = [f"{job.output}/{path}" for path in paths]
    storage.retrying(
        url, lambda: sample_table.join(storage, url, sample_table.batches(storage, waiting))
    )
    storage.remove(f"{job.output}/{WAITING}")
    return tally, [describe(storage, job.output, SAMPLES)]


def _edges(job: Job, census: Census) -> np.ndarray:
    low, high, state = -1.0, 4.0, job.state()
    if not job.critic.gives_verdict:  # its scores have no fixed scale
        some = census.pieces[:: len(census.pieces) // 16 + 1]
        tables = (sample_table.read_rows(state.storage, state.rows(piece.index)) for piece in some)
        scores = np.concatenate([[0], *(table["score"].drop_null().to_numpy() for table in tables)])
        low, high = np.quantile(scores, [0.001, 0.999]).tolist()
    return np.linspace(low, high + 1e-9, BINS + 1)
