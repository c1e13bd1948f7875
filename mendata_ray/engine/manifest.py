"""The manifest: a run's outcome as plain data. docs/output.md describes it."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from mendata_ray.data import output
from mendata_ray.data.labels import UNLABELLED
from mendata_ray.data.ledger import printable
from mendata_ray.data.sources import CLASSES_FILE
from mendata_ray.data.writer import Record
from mendata_ray.engine.driver import Outcome
from mendata_ray.engine.plan import Plan
from mendata_ray.method.group_critic import SHIFTED
from mendata_ray.method.scoring import MARGINAL
from mendata_ray.version import __version__

FATES = ("unchanged", "perturbed", "quarantined", "flagged", "skipped", "ignored")


def build_manifest(plan: Plan, outcome: Outcome) -> dict[str, Any]:
    """All but `files` and `seconds`, which are known only once the report is written."""
    census, tally, rounds = outcome.census, outcome.tally, outcome.rounds
    names = [printable(name) for name in census.classes.names]
    groups = [
        group
        | {"label": None if group["label"] == MARGINAL else names[group["label"]], "round": number}
        for number, round in enumerate(rounds, 1)
        for group in round.get("groups", ())
    ]
    findings = [g for g in groups if g["acted"] or (g["verdict"] == "shared" and g["round"] == 1)]
    p_values: dict[str | None, float] = {}
    for group in groups:
        if group["p_value"] is not None and (group["round"] == 1 or group["acted"]):
            p_values[group["label"]] = min(group["p_value"], p_values.get(group["label"], 1))
    tested = "groups" in rounds[0]
    changed = tally.fates["perturbed"]
    untrusted, reference = census.counts.sum(1).tolist()
    manifest = plan.identity() | {
        "config": plan.job.config.shareable(),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"mendata_ray": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("ray", "torch", "numpy", "pillow")},
        "workers": {"count": outcome.shape.workers, "devices": sorted(set(outcome.devices))},
        "counts": {"untrusted": untrusted, "reference": reference}
        | {fate: tally.fates[fate] for fate in FATES},
        "change_rms": (tally.squared_change / changed) ** 0.5 if changed else 0.0,
        "evidence": any(finding["acted"] for finding in findings) if tested else None,
        "findings": findings,
        "source_shift": rounds[0].get("shift"),
        "classes": [
            {"name": name, "p_value": p_values.get(name)}
            | {key: tally.by_class[name][key] for key in ("untrusted", "reference", "selected")}
            for name in names
        ],
        "rounds": [{k: v for k, v in r.items() if k not in ("groups", "pieces")} for r in rounds],
        "pieces": [
            {"source": piece.name, "start": piece.start, "images_hash": receipt["images_hash"]}
            for piece, receipt in zip(census.pieces, outcome.receipts, strict=True)
        ],
        "pieces_reused": census.reused,
    }
    warnings = plan.warnings + census.warnings + _warnings(plan, manifest)
    return output.stamped(manifest | {"warnings": [printable(line) for line in warnings]})


def _warnings(plan: Plan, manifest: dict[str, Any]) -> list[str]:
    warnings, last = [], manifest["rounds"][-1]
    if (manifest["source_shift"] or 0) > SHIFTED:
        warnings.append(
            "The reference differs from the whole untrusted set, as with another camera, codec "
            "or size. That is not poison, but such a reference can confirm nothing, so only "
            "blatant groups are acted on. Use trusted images that came the same way as the rest."
        )
    for finding in manifest["findings"]:
        where = f"class `{finding['label']}`" if finding["label"] else "the set"
        if finding["verdict"] == "shared":
            warnings.append(
                f"{finding['untrusted']:,} samples of {where} stand far apart, but the reference "
                "has their like, so they were left alone. If the reference may be poisoned too, "
                "run without it or set `strength`."
            )
        elif finding["reference"] and finding["separation"] >= 10:
            warnings.append(
                f"{finding['reference']:,} reference sample(s) of {where} look like the poison. "
                "The reference is never changed: check those with a score of 1 or more."
            )
    if last["stop"] == "ceiling":
        warnings.append(
            f"More samples were flagged than `selection.rho` ({plan.job.config.selection.rho:g}) "
            f"allows, so {last['flagged'] - last['selected']:,} were left as they are. Raise it."
        )
    if last["stop"] == "limit" and "flagged" in last:
        warnings.append("The last round still found something. Raise `rounds.limit`.")
    return warnings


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
