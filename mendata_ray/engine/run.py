"""One run in its output folder: held, resumed or returned, driven, and recorded."""

from mendata_ray.config import ReviewConfig
from mendata_ray.data import output as folder
from mendata_ray.data.lock import exclusive
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import redact
from mendata_ray.engine.cluster.connection import connected
from mendata_ray.engine.driver import drive
from mendata_ray.engine.phases.listings import publish_listings
from mendata_ray.engine.phases.review import check_ids
from mendata_ray.engine.plan import Plan
from mendata_ray.errors import InputError
from mendata_ray.progress import Progress
from mendata_ray.report.commands import Repeat
from mendata_ray.report.page import render
from mendata_ray.report.summary import build_manifest
from mendata_ray.result import Result


def run(plan: Plan, repeat: Repeat, address: str | None, progress: Progress) -> Result:
    url, storage = plan.job.output, plan.job.state().storage
    if finished := _finished(plan, storage, progress):
        return finished
    folder.check_usable(storage, url)
    with exclusive(storage, url) as check_lock:
        if finished := _finished(plan, storage, progress):  # by whoever just held the lock
            return finished
        plan = plan.reviewed(plan.job.config.review.over(plan.job.state().read_review()))
        if resumed := folder.begin(storage, url, plan.identity()):
            progress.say(f"Resuming the run in {redact(url)}")
        try:
            with progress.timing("total"), connected(address):
                plan.publish()
                outcome = drive(plan, progress, check_lock)
        except InputError:
            folder.release(storage, url)
            raise
        # Left by workers that died while writing. An earlier run's may outlive this one's start.
        folder.remove_partial_files(storage, url)
        manifest = build_manifest(plan, outcome, resumed)
        page = render(manifest, outcome.tally, outcome.previews, repeat)
        storage.write(f"{url}/{folder.REPORT}", page.encode())
        manifest.update({"files": publish_listings(plan, outcome), "seconds": progress.seconds})
        storage.sync(url, (record["path"] for record in manifest["files"]))
        check_lock()
        storage.write_json(f"{url}/{folder.MANIFEST}", manifest, durable=True)
    return Result(url, manifest, storage)


def _finished(plan: Plan, storage: Storage, progress: Progress) -> Result | None:
    url = plan.job.output
    manifest = folder.read_manifest(storage, url)
    if manifest is None:
        return None
    folder.check_same_run(url, manifest, plan.identity())
    if problem := next(folder.problems(storage, url, manifest, deep=False), None):
        raise InputError(
            f"The run in {redact(url)} finished, but {problem}. Delete {folder.MANIFEST} and the "
            "faulty file and repeat the command, or start again in an empty folder."
        )
    judged = manifest.get("review", {})
    if plan.job.config.review.over(judged) != ReviewConfig(**judged):
        check_ids(plan.job.config.review, [f["id"] for f in manifest["findings"] if "id" in f])
        if not storage.exists(plan.job.state().round_record(0)):
            raise InputError(
                f"A review needs {redact(url)}/state, which was deleted. Give the same command "
                "a new output folder; nothing was changed."
            )
        return None
    progress.say(f"Already finished: {redact(url)}")
    return Result(url, manifest, storage)
