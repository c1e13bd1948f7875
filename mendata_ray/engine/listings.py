"""The small files that describe the output's data: its classes, its indexes and its hashes."""

import json
from collections import defaultdict
from dataclasses import asdict

from mendata_ray.engine.driver import Outcome
from mendata_ray.engine.phases.census import Census
from mendata_ray.engine.plan import Plan
from mendata_ray.manifest import Record
from mendata_ray.output import folder as output
from mendata_ray.sets.formats import indexes
from mendata_ray.sets.formats.archives import container_of
from mendata_ray.sets.inputs import stored_layout
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sources import CLASSES_FILE
from mendata_ray.sets.samples.splits import split_of
from mendata_ray.sets.writers import edits
from mendata_ray.sets.writers.base import Destination
from mendata_ray.sets.writers.shards import is_given_numbers


def publish_listings(
    plan: Plan, outcome: Outcome, resumed: bool, memory: dict[str, bytes]
) -> list[Record]:
    """Write them and the memory's files, and return the record of every output file."""
    storage, url, format = plan.job.state().storage, plan.job.output, plan.job.config.output.format

    def is_loose(piece: Piece) -> bool:
        return format == "folder" or (format, piece.source.container) == ("same", "folder")

    records, loose = list[Record](), list[Record]()
    for piece, receipt in zip(outcome.census.pieces, outcome.receipts, strict=True):
        (loose if is_loose(piece) else records).extend(
            r for r in receipt["files"] if "route" not in r
        )
    records += outcome.joined
    loose += [record for record in outcome.carried if "route" not in record]
    small = (
        _indexes(plan, records) | _class_lists(plan, outcome.census.classes)
        if records or loose
        else {}
    )
    small |= memory
    if format == "edits" and plan.job.mode == "purify":
        storage.remove(f"{url}/{edits.UIDS}")
        small |= _of_edits(plan, outcome.census)
    if loose:  # too many for the manifest itself
        small[output.LISTING] = "\n".join(map(json.dumps, loose)).encode()
    for path, data in small.items():
        storage.write(f"{url}/{path}", data)
    layout = [stored_layout.SOURCES, stored_layout.FILES]
    paths = (output.REPORT, *small, *(x for x in layout if storage.exists(f"{url}/{x}")))
    records += outcome.table + [output.describe(storage, url, path) for path in paths]
    if resumed:
        output.sweep(storage, url, records + loose)
    return records


def _of_edits(plan: Plan, census: Census) -> dict[str, bytes]:
    """What it takes to read the inputs again as the run did, and DataComp's list."""
    places = {(source.url, source.name): place for place, source in enumerate(plan.sources)}
    cuts = defaultdict(list)
    for piece in (piece for piece in census.pieces if piece.start):
        cuts[places[piece.source.url, piece.name]].append(piece.start)
    inputs = {"cuts": cuts, "classes": asdict(census.classes)}
    destination = Destination(plan.job.state().storage, plan.job.output, census.classes)
    uids = edits.uids_to_keep(destination, census.pieces)
    files = {edits.INPUTS: json.dumps(output.stamped(inputs), indent=1).encode()}
    return files | ({edits.UIDS: uids} if uids else {})


def _indexes(plan: Plan, records: list[Record]) -> dict[str, bytes]:
    """With `same`, each stands where it stood, and keeps what it says of the other splits."""
    shards = (r for r in records if container_of(r["path"]) == "shards" and r.get("samples"))
    lengths = {record["path"]: record["samples"] for record in shards}
    carried = [one.route[0][0] for one in plan.intake.carried if container_of(one.file.path)]
    split = plan.job.config.data.split or split_of(plan.sources[-1].name.rpartition("/")[2])
    taken = {one.route[0][0] for one in plan.intake.carried}
    found, is_same = {}, plan.job.config.output.format == "same"
    for path, old in plan.intake.indexes.items():
        folder, _, name = f"data/{path}".rpartition("/")
        start = (
            f"{folder}/"
            if is_same and any(p.startswith(f"{folder}/") for p in lengths)
            else "data/"
        )
        own = {p.removeprefix(start): n for p, n in lengths.items() if p.startswith(start)}
        others = {p.removeprefix(start) for p in carried if p.startswith(start)}
        if own and start + name not in taken:
            found[start + name] = indexes.renewed(
                name, old, own, split_of(split or "") or "train", others
            )
    return found


def _class_lists(plan: Plan, classes: Classes) -> dict[str, bytes]:
    format = plan.job.config.output.format
    is_numbered_here = format in ("folder", "parquet") or any(map(is_given_numbers, plan.sources))
    names = classes.named_numbering() if is_numbered_here else classes.listed
    files = {CLASSES_FILE: names}
    if format == "same" and plan.intake.lacks_classes_file:
        files[f"data/{CLASSES_FILE}"] = classes.listed
    return {
        path: "".join(" ".join(name.splitlines()) + "\n" for name in own).encode(
            errors="surrogateescape"
        )
        for path, own in files.items()
        if own and own != list(map(str, range(len(own))))
    }
