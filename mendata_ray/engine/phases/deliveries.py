"""What the scan shows of a delivery: who sent it, and how much of it is new."""

from collections.abc import Sequence

from mendata_ray.engine.actors.scan import Summary
from mendata_ray.engine.plan import Plan
from mendata_ray.errors import InputError
from mendata_ray.sets.samples.sources import listed

FEWEST_OLD = 5000  # images from the previous run that are searched again beside the new ones
NEW_SHARE = 0.25  # of the set. Once so much has come since the last whole search, another is due


def check_origins(plan: Plan, scans: Sequence[Summary]) -> None:
    """A setting that names nothing would otherwise do nothing, without a word."""
    config = plan.job.config
    places = listed(next((x.caption_places for x in scans if x.caption_places), []), 12)
    for key, setting, found in (
        ("data.supplier", config.data.supplier, any(scan.supplied for scan in scans)),
        ("data.key", config.data.key, any(scan.keyed for scan in scans)),
    ):
        if setting not in (None, "none") and not found:
            raise InputError(
                f"No sample has a value in `{setting}`, which `{key}` names. "
                f"The first has {places or 'nothing but its image'}."
            )
    seen = {name for scan in scans for name in scan.suppliers}
    seen.update(plan.previous["dropped_suppliers"] if plan.previous else ())
    for key in ("drop_suppliers", "keep_suppliers"):
        if unknown := [name for name in getattr(config.review, key) if name not in seen]:
            raise InputError(
                f"`review.{key}`: no sample came from `{unknown[0]}`. The report lists the "
                "suppliers, and `data.supplier` says where their names are."
            )


def old_share(plan: Plan, scans: Sequence[Summary]) -> tuple[float, int]:
    """How many of the previous run's images to search again, as a share.

    Also returns how many images will then have come since the whole set was searched.
    """
    total, old = sum(scan.count for scan in scans), sum(scan.old for scan in scans)
    if plan.previous is None or not plan.job.critic.gives_verdict:
        return 1.0, 0
    wanted, unsearched = max(total - old, FEWEST_OLD), plan.previous["unsearched"] + total - old
    if 2 * wanted > old or unsearched > NEW_SHARE * total:
        return 1.0, 0
    return wanted / old, unsearched
