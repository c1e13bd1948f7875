"""From a run's outcome to its manifest, and the listings beside it."""

import json
import platform
from collections import Counter
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import cast

from mendata_ray.data import output
from mendata_ray.data.labels import UNLABELLED
from mendata_ray.data.sample_table import printable
from mendata_ray.data.sources import CLASSES_FILE
from mendata_ray.engine.driver import Outcome
from mendata_ray.engine.plan import Plan
from mendata_ray.manifest import ClassEntry, FindingEntry, Manifest, Record
from mendata_ray.method.evidence.shift import SHIFTED
from mendata_ray.method.records import MARGINAL, Finding, Round, finding_id
from mendata_ray.method.remedies.base import FATES
from mendata_ray.version import __version__


def build_manifest(plan: Plan, outcome: Outcome, resumed: bool) -> Manifest:
    """`files` and `seconds` stay empty: they are known only once the report is written."""
    census, tally, rounds = outcome.census, outcome.tally, outcome.rounds
    names = [printable(name) for name in census.classes.names]
    groups = [
        _entry(group, number, names)
        for number, round in enumerate(rounds, 1)
        for group in round.groups or ()
    ]
    for number, group in enumerate((group for group in groups if group["acted"]), 1):
        group["id"] = finding_id(number)
        group["fates"] = dict(sorted(tally.by_finding[finding_id(number)].items()))
    findings = [
        g
        for g in groups
        if g["acted"] or (g["verdict"] in ("shared", "spread") and g["round"] == 1)
    ]
    p_values: dict[str | None, float] = {}
    for group in groups:
        if group["p_value"] is not None and (group["round"] == 1 or group["acted"]):
            p_values[group["label"]] = min(group["p_value"], p_values.get(group["label"], 1))
    tested, changed = plan.job.critic.weighs_evidence, tally.fates["perturbed"]
    untrusted, reference = census.counts.sum(1).tolist()
    warnings = plan.warnings + census.warnings + _warnings(plan, rounds, findings)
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
        change_rms=(tally.squared_change / changed) ** 0.5 if changed else 0.0,
        evidence=any(finding["acted"] for finding in findings) if tested else None,
        findings=findings,
        source_shift=rounds[0].shift,
        classes=[_class_entry(name, p_values.get(name), tally.by_class[name]) for name in names],
        rounds=[
            {k: v for k, v in round.to_json().items() if k not in ("groups", "pieces")}
            for round in rounds
        ],
        pieces=[
            {"source": piece.name, "start": piece.start, "images_hash": receipt["images_hash"]}
            for piece, receipt in zip(census.pieces, outcome.receipts, strict=True)
        ],
        pieces_reused=census.reused,
        resumed=resumed,
        warnings=[printable(line) for line in warnings],
        files=[],
        seconds={},
    )


def _entry(finding: Finding, round: int, names: list[str]) -> FindingEntry:
    label = None if finding.label == MARGINAL else names[finding.label]
    return cast(FindingEntry, asdict(finding) | {"label": label, "round": round})


def _class_entry(name: str, p_value: float | None, counts: Counter[str]) -> ClassEntry:
    return ClassEntry(
        name=name,
        p_value=p_value,
        untrusted=counts["untrusted"],
        reference=counts["reference"],
        selected=counts["selected"],
    )


def _warnings(plan: Plan, rounds: list[Round], findings: list[FindingEntry]) -> list[str]:
    warnings, last = [], rounds[-1]
    if (rounds[0].shift or 0) > SHIFTED:
        warnings.append(
            "The reference differs from the whole untrusted set, as with another camera, codec "
            "or size. That is not poison, but such a reference can confirm nothing, so only "
            "blatant groups are acted on. Use trusted images that came the same way as the rest."
        )
    if spread := [finding["untrusted"] for finding in findings if finding["verdict"] == "spread"]:
        warnings.append(
            f"About {max(spread):,} samples have a look that the reference lacks. It is spread "
            "over the classes and their labels are true, as with a second source, so it teaches no "
            "backdoor and they were left alone."
        )
    if shared := [finding for finding in findings if finding["verdict"] == "shared"]:
        first = max(shared, key=lambda finding: finding["untrusted"])
        others = len({finding["label"] for finding in shared}) - 1
        warnings.append(
            f"{first['untrusted']:,} samples of {_where(first)} stand far apart"
            f"{f', as do some of {others} other class(es)' if others else ''}, but the reference "
            "has their like, so they were left alone. If the reference may be poisoned too, "
            "run without it or set `strength`."
        )
    for finding in findings:
        if finding["acted"] and finding["reference"] and finding["separation"] >= 10:
            warnings.append(
                f"{finding['reference']:,} reference sample(s) of {_where(finding)} look like the "
                "poison. The reference is never changed: check those that score 1 or more."
            )
    if last.stop == "ceiling":
        warnings.append(
            f"More samples were flagged than `selection.rho` ({plan.job.config.selection.rho:g}) "
            f"allows, so {(last.flagged or 0) - last.selected:,} were left as they are. Raise it."
        )
    if last.stop == "limit" and last.flagged is not None:
        warnings.append("The last round still found something. Raise `rounds.limit`.")
    return warnings


def _where(finding: FindingEntry) -> str:
    return f"class `{finding['label']}`" if finding["label"] else "the set"


def publish_listings(plan: Plan, outcome: Outcome) -> list[Record]:
    """Write the small files that describe `data/`, and return the record of every output file."""
    storage, folder = plan.job.state().storage, plan.job.output
    records = [record for receipt in outcome.receipts for record in receipt["files"]]
    extras = [output.SAMPLES, output.REPORT]
    if plan.job.config.output.format == "folder" and records:  # too many for the manifest itself
        storage.write(f"{folder}/{output.LISTING}", "\n".join(map(json.dumps, records)).encode())
        records, extras = [], [*extras, output.LISTING]
    classes = outcome.census.classes
    from_folders = any(piece.files for piece in outcome.census.pieces)
    names = classes.numbering() if from_folders else classes.listed
    if records and not all(name.isdigit() or name == UNLABELLED for name in names):
        text = "".join(f"{name}\n" for name in names)
        storage.write(f"{folder}/{CLASSES_FILE}", text.encode(errors="surrogateescape"))
        extras.append(CLASSES_FILE)
    return records + [output.describe(storage, folder, path) for path in extras]
