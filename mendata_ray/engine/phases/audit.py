"""The output's account, checked against the input's before a manifest vouches for it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from mendata_ray.engine.actors.write import KEPT, Receipt
from mendata_ray.manifest import Record
from mendata_ray.sets.inputs.intake import Intake
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.writers.base import lost


def check_whole(
    intake: Intake,
    format: str,
    receipts: Sequence[tuple[Piece, Receipt]],
    carried: Sequence[Record],
    joined: Sequence[Record],
    fates: Mapping[str, int],
) -> None:
    """Rows of tables, and members of archives, were counted as their files were joined."""
    written = [record for _, receipt in receipts for record in receipt["files"]]
    final = [record for record in [*written, *carried, *joined] if "route" not in record]
    paths = Counter(record["path"] for record in final)
    if twice := next((path for path, times in paths.items() if times > 1), None):
        raise lost(f"two files would both be {twice}")
    kept, found = sum(fates[fate] for fate in KEPT), sum(r.get("samples", 0) for r in final)
    if kept != found:
        raise lost(f"it has {found:,} samples, not {kept:,}")
    if format != "same":
        return
    if (found := _files_in(carried)) != len(intake.carried):
        raise lost(
            f"it has {found:,} of the {len(intake.carried):,} files that belong to no sample"
        )
    accounted = Counter((one.source.url, one.source.fingerprint) for one in intake.carried)
    for piece, receipt in receipts:
        own = _files_in(receipt["files"]) + receipt.get("left_out", 0)
        accounted[piece.source.url, piece.source.fingerprint] += own
    for source in intake.sources:
        if (missing := source.listed_files - accounted[source.url, source.fingerprint]) > 0:
            raise lost(f"{missing:,} file(s) of {source.name} are neither written nor left out")


def _files_in(records: Sequence[Any]) -> int:
    """The edits to a table are none."""
    return sum(r.get("items", "table" not in r or "dialect" in r) for r in records)
