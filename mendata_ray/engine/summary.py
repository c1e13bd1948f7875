"""From a run's outcome to its manifest."""

import platform
from collections import Counter
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import cast

from mendata_ray.engine import caveats
from mendata_ray.engine.cluster.process import UNUSED_GPU
from mendata_ray.engine.driver import Outcome
from mendata_ray.engine.plan import Job, Plan
from mendata_ray.engine.remembering import Known, dropped_suppliers, known_marks
from mendata_ray.manifest import ClassEntry, FindingEntry, Manifest, Share, SupplierEntry
from mendata_ray.method.records import Claims, Finding, Round, group_ids, openings
from mendata_ray.method.remedies.base import FATES
from mendata_ray.output import folder as output
from mendata_ray.report.tally import Row, Tally, name_of
from mendata_ray.sets.samples.sources import listed, printable
from mendata_ray.version import __version__

NAMED_SUPPLIERS, LISTED_SUPPLIERS = 5, 1000  # the most of one finding, and of the set


def build_manifest(plan: Plan, outcome: Outcome, resumed: bool) -> Manifest:
    """`files` and `seconds` stay empty: they are known only once the report is written."""
    census, tally, rounds = outcome.census, outcome.tally, outcome.rounds
    names = [printable(name) for name in census.classes.names]
    groups = [
        _entry(group, number, names, round.claims or "classes")
        for number, round in enumerate(rounds, 1)
        for group in round.groups or ()
    ]
    # The last aspect speaks for the run, unless only an earlier one could see anything.
    begun = openings(rounds)
    first = next((rounds[at] for at in reversed(begun) if rounds[at].reach), rounds[begun[-1]])
    findings = _findings(groups, rounds, tally, plan.job)
    p_values: dict[str | None, float] = {}
    for group in groups:
        is_counted = "claim" not in group and (group["round"] - 1 in begun or group["acted"])
        if group["p_value"] is not None and is_counted:
            p_values[group["label"]] = min(group["p_value"], p_values.get(group["label"], 1))
    changed = tally.fates["perturbed"]
    found = any(finding["acted"] and finding["verdict"] != "shortcut" for finding in findings)
    inconclusive = None if found else caveats.why_inconclusive(plan.job, census, first)
    untrusted, reference = census.counts.sum(1).tolist()
    warnings = [*plan.intake.warnings, *census.warnings]
    warnings += caveats.warnings(plan.job, census, first, rounds, findings)
    change_rms = (tally.squared_change / changed) ** 0.5 if changed else 0.0
    warnings += caveats.about_steps(plan.job.config, rounds, change_rms)
    if outcome.shape.gpus and "cpu" in outcome.devices:
        warnings.append(UNUSED_GPU)
    if renamed := [example for r in outcome.receipts for example in r["renamed"]]:
        warnings.append(
            "WebDataset would misread a key that has a dot, looks like metadata, or repeats its "
            f"neighbour's. Such keys are stored otherwise, {renamed[0]}: see each one's `note`."
        )
    if unmended := sum(receipt["unmended"] for receipt in outcome.receipts):
        warnings.append(
            f"{unmended:,} sample(s) were left out, since they could not be retouched or "
            "relabelled faithfully: see each one's `note`."
        )
    if dropped := sorted({name for receipt in outcome.receipts for name in receipt["dropped"]}):
        warnings.append(
            f"The field(s) {listed(dropped)} were not handed on: they are in `data.drop_fields`, "
            "or hold a trainer's cache of an image. `data.keep_fields` keeps them, unexamined."
        )
    if tally.fates["relabelled"] and len(census.restated) > 1:
        warnings.append(
            f"A relabelled sample got its new class's value in each place that states a "
            f"label: {listed(census.restated, 8)}."
        )
    numbers = map(census.classes.number_of, census.classes.names)
    return Manifest(
        tool=output.TOOL,
        format=output.FORMAT,
        **plan.identity(),
        config=plan.job.config.shareable(),
        finished=datetime.now(UTC).isoformat(timespec="seconds"),
        versions={"mendata_ray": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("ray", "torch", "numpy", "pillow")},
        workers={"count": outcome.shape.workers, "devices": sorted(set(outcome.devices))},
        counts={"untrusted": untrusted, "reference": reference}
        | {fate: tally.fates[fate] for fate in FATES},
        change_rms=change_rms,
        claims=first.claims or "classes",
        evidence=None if inconclusive else found,
        inconclusive=inconclusive,
        reach={str(kind): size for kind, size in (first.reach or {}).items()},
        review=plan.job.config.review.stored(),
        suppliers=_suppliers(tally, dropped_suppliers(plan.job)),
        decided_by=dict(tally.decided_by),
        findings=findings,
        source_shift=rounds[0].shift,
        classes=[
            _class_entry(name, number, p_values.get(name), tally.by_class[name])
            for name, number in zip(names, numbers, strict=True)
        ],
        rounds=[
            {k: v for k, v in round.to_json().items() if k not in ("groups", "pieces", "reach")}
            for round in rounds
        ],
        pieces=[
            {"source": piece.name, "start": piece.start, "images_hash": receipt["images_hash"]}
            for piece, receipt in zip(census.pieces, outcome.receipts, strict=True)
        ],
        pieces_reused=census.reused,
        images_reused=census.recalled,
        resumed=resumed,
        warnings=[printable(line) for line in dict.fromkeys(warnings)],
        files=[],
        seconds={},
    )


def _entry(finding: Finding, round: int, names: list[str], claims: Claims) -> FindingEntry:
    label = name_of(finding, names, claims)
    entry = asdict(finding) | {"label": label, "round": round}
    del entry["shown"], entry["claim"]  # its id and its label say so
    if claims != "classes" and label is not None:
        entry["claim"] = "tag" if claims == "tags" else "word"
    return cast(FindingEntry, entry)


def _findings(
    groups: list[FindingEntry], rounds: list[Round], tally: Tally, job: Job
) -> list[FindingEntry]:
    """The groups that have an id, as the review leaves them, and any second source."""
    records, review = (group for round in rounds for group in round.groups or ()), job.config.review
    named = [entry for entry, g in zip(groups, records, strict=True) if g.acted or g.shown]
    for name, entry in zip(group_ids(rounds), named, strict=True):
        entry["id"] = name
    named += [_seen_again(x, tally, len(rounds)) for x in known_marks(job) if tally.by_group[x.id]]
    for entry in named:
        name, members = entry["id"], tally.members_of(entry["id"])
        entry["fates"] = dict(sorted(tally.by_group[name].items()))
        if shares := _shares(members, tally):
            entry["suppliers"] = shares
        # A person may have kept each of its images, in this run's review or an earlier one.
        is_kept = all(row["decided_by"] == "review" and not row["finding"] for row in members)
        if name in review.accept or name in review.reject or (members and is_kept):
            entry["acted"] = name in review.accept
            entry["review"] = "accepted" if entry["acted"] else "rejected"
    harmless = [g for g in groups if g["verdict"] == "spread" and g["round"] == 1]
    return named + harmless


def _seen_again(mark: Known, tally: Tally, round: int) -> FindingEntry:
    labels = {row["label"] for row in tally.members_of(mark.id)}
    return FindingEntry(
        id=mark.id,
        label=labels.pop() if len(labels) == 1 else None,
        round=round,
        untrusted=tally.by_group[mark.id].total(),
        reference=0,
        separation=0.0,
        enrichment=0.0,
        p_value=None,
        verdict="known",
        acted=True,
        first_found=mark.group["first_found"],
    )


def _shares(members: list[Row], tally: Tally) -> list[Share]:
    counts, total = Counter(filter(None, (row["supplier"] for row in members))), tally.fates.total()
    return [
        {"name": name, "images": n, "share_of_set": tally.by_supplier[name]["images"] / total}
        for name, n in counts.most_common(NAMED_SUPPLIERS)
    ]


def _suppliers(tally: Tally, dropped: list[str]) -> list[SupplierEntry]:
    entries: list[SupplierEntry] = [
        {"name": x, "images": n["images"], "in_findings": n["in_findings"], "dropped": x in dropped}
        for x, n in tally.by_supplier.items()
    ]
    entries.sort(key=lambda x: (not x["dropped"], -x["in_findings"], -x["images"], x["name"]))
    return entries[:LISTED_SUPPLIERS]


def _class_entry(name: str, number: int, p_value: float | None, counts: Counter[str]) -> ClassEntry:
    return ClassEntry(
        name=name,
        number=number,
        p_value=p_value,
        untrusted=counts["untrusted"],
        reference=counts["reference"],
        selected=counts["selected"],
    )
