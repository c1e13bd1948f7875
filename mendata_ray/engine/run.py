"""One run in its output folder: held, resumed or returned, driven, and recorded."""

from functools import partial
from typing import Any

from mendata_ray import upgrade
from mendata_ray.engine import remembering, repeating
from mendata_ray.engine.cluster.connection import connected
from mendata_ray.engine.driver import drive
from mendata_ray.engine.listings import publish_listings
from mendata_ray.engine.plan import Plan
from mendata_ray.engine.ray_team import with_team
from mendata_ray.engine.summary import build_manifest
from mendata_ray.errors import InputError
from mendata_ray.output import folder
from mendata_ray.progress import Progress
from mendata_ray.redaction import redact
from mendata_ray.report.commands import Repeat
from mendata_ray.report.page import render
from mendata_ray.result import Result
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.lock import exclusive


def run(plan: Plan, repeat: Repeat, address: str | None, progress: Progress) -> Result:
    url, storage = plan.job.output, plan.job.state().storage
    if finished := _finished(plan, storage, progress):
        return finished
    folder.check_usable(storage, url)
    with exclusive(storage, url) as check_lock:
        if finished := _finished(plan, storage, progress):  # by whoever just held the lock
            return finished
        if resumed := folder.begin(storage, url, plan.identity()):
            progress.say(f"Resuming the run in {redact(url)}")
        plan = plan.reviewed(plan.job.config.review.over(_judged(plan, storage)))
        try:
            with progress.timing("total"), connected(address):
                plan.publish()
                outcome = with_team(partial(drive, plan, progress), plan, progress, check_lock)
        except InputError:
            folder.release(storage, url)
            raise
        # Left by workers that died while writing. An earlier run's may outlive this one's start.
        folder.remove_partial_files(storage, url)
        manifest = build_manifest(plan, outcome, resumed)
        manifest["memory"], memory = remembering.handed_on(
            plan.job,
            outcome.tally,
            outcome.pictures.examples,
            manifest["findings"],
            outcome.census.unsearched,
        )
        if proofs := folder.stored_run(storage, url).get("proofs"):  # a review changes no id
            manifest["proofs"] = proofs
        if plan.job.is_inherited:
            manifest = upgrade.reviewed(folder.stored_run(storage, url), manifest)
        page = render(
            manifest, outcome.tally, outcome.pictures.previews, repeat, outcome.pictures.thumbnails
        )
        storage.write(f"{url}/{folder.REPORT}", page.encode())
        files = publish_listings(plan, outcome, resumed, memory)
        manifest.update({"files": files, "seconds": progress.seconds})
        storage.sync(url, (record["path"] for record in manifest["files"]))
        check_lock()
        storage.write_json(f"{url}/{folder.MANIFEST}", manifest, durable=True)
    return Result(url, manifest, storage)


def _judged(plan: Plan, storage: Storage) -> dict[str, Any]:
    """Earlier judgements. One that was cut short counts only if it had begun to change the data."""
    manifest = folder.read_manifest(storage, plan.job.output)
    return manifest.get("review", {}) if manifest else plan.job.state().read_review()


def _finished(plan: Plan, storage: Storage, progress: Progress) -> Result | None:
    url, review = plan.job.output, plan.job.config.review
    if not plan.job.is_inherited and (stored := folder.read_manifest(storage, url)):
        folder.check_same_run(url, stored, plan.identity())
    manifest = repeating.unchanged(review, storage, url, progress)
    return manifest and Result(url, manifest, storage)
