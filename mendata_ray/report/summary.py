"""From a run's outcome to its manifest."""

import platform
from collections import Counter
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import cast

from mendata_ray.config import ReviewConfig
from mendata_ray.engine.cluster.process import UNUSED_GPU
from mendata_ray.engine.driver import Outcome
from mendata_ray.engine.plan import Plan
from mendata_ray.manifest import ClassEntry, FindingEntry, Manifest
from mendata_ray.method.records import Claims, Finding, Round, group_ids, openings
from mendata_ray.method.remedies.base import FATES
from mendata_ray.output import folder as output
from mendata_ray.report import caveats
from mendata_ray.report.tally import Tally, name_of
from mendata_ray.sets.samples.sources import listed, printable
from mendata_ray.version import __version__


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
    findings = _findings(groups, rounds, tally, plan.job.config.review)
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
    warnings += [UNUSED_GPU] * bool(outcome.shape.gpus and "cpu" in outcome.devices)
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
        review=plan.job.config.review.model_dump(),
        findings=findings,
        source_shift=rounds[0].shift,
        classes=[_class_entry(name, p_values.get(name), tally.by_class[name]) for name in names],
        rounds=[
            {k: v for k, v in round.to_json().items() if k not in ("groups", "pieces", "reach")}
            for round in rounds
        ],
        pieces=[
            {"source": piece.name, "start": piece.start, "images_hash": receipt["images_hash"]}
            for piece, receipt in zip(census.pieces, outcome.receipts, strict=True)
        ],
        pieces_reused=census.reused,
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
    groups: list[FindingEntry], rounds: list[Round], tally: Tally, review: ReviewConfig
) -> list[FindingEntry]:
    """The groups that have an id, as the review leaves them, and any second source."""
    records = (group for round in rounds for group in round.groups or ())
    named = [entry for entry, g in zip(groups, records, strict=True) if g.acted or g.shown]
    for name, entry in zip(group_ids(rounds), named, strict=True):
        entry["id"], entry["fates"] = name, dict(sorted(tally.by_group[name].items()))
        if name in review.accept or name in review.reject:
            entry["acted"] = name in review.accept
            entry["review"] = "accepted" if entry["acted"] else "rejected"
    harmless = [g for g in groups if g["verdict"] == "spread" and g["round"] == 1]
    return named + harmless


def _class_entry(name: str, p_value: float | None, counts: Counter[str]) -> ClassEntry:
    return ClassEntry(
        name=name,
        p_value=p_value,
        untrusted=counts["untrusted"],
        reference=counts["reference"],
        selected=counts["selected"],
    )
