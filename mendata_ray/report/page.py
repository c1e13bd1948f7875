"""What goes on the page. Its size is bounded, whatever the number of samples or classes."""

from collections.abc import Mapping, Sequence
from os.path import commonprefix
from typing import Any

import jinja2
import numpy as np

from mendata_ray import wording
from mendata_ray.manifest import FindingEntry, Manifest
from mendata_ray.report import members, pictures
from mendata_ray.report.commands import Repeat
from mendata_ray.report.previews import Preview
from mendata_ray.report.proofs import with_proofs
from mendata_ray.report.tally import BINS, Gallery, Place, Row, Tally, place

TABLE_ROWS = 20
CHARTS = 6
GALLERY = 8  # images of each side
SOURCES = 5  # of one group


def render(
    manifest: Manifest,
    tally: Tally,
    previews: Mapping[Place, Preview],
    repeat: Repeat,
    thumbnails: Mapping[Place, str],
) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mendata_ray.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["n"] = "{:,}".format
    classes = sorted(
        manifest["classes"], key=lambda c: (-c["selected"], c["p_value"] is None, c["p_value"])
    )
    sources = sorted(tally.by_source.items(), key=lambda item: -item[1]["selected"])
    folder = commonprefix([name for name, _ in sources]).rfind("/") + 1  # noqa: RUF071
    charted = [c["name"] for c in classes if c["selected"] and c["name"]][: CHARTS - 1]
    named = [finding for finding in manifest["findings"] if "id" in finding]
    tested, has_reference = wording.is_tested(manifest), wording.has_reference(manifest)
    page = templates.get_template("page.html").render(
        run=manifest,
        say=wording,
        tested=tested,
        has_reference=has_reference,
        acted=[finding for finding in named if finding["acted"]],
        groups=[
            _group(finding, tally.galleries[finding["id"]], previews, folder)
            for finding in named
            if finding["id"] in tally.galleries
        ],
        unpictured=sum(finding["id"] not in tally.galleries for finding in named),
        repeat=repeat,
        classes=classes,
        sources=[(name[folder:], counts) for name, counts in sources if counts["selected"]],
        charts=[_chart(tally, name, tested, has_reference) for name in (*charted, None)],
        examples=[row | pictures.before_and_after(previews[place(row)]) for row in tally.top],
        unusable=tally.unusable[:TABLE_ROWS],
        course=_course(manifest["rounds"]),
        rows=TABLE_ROWS,
        amplify=pictures.AMPLIFY,
        members=members.gallery(manifest, tally, thumbnails),
        script=members.SCRIPT,
        script_hash=members.SCRIPT_HASH,
    )
    return with_proofs(page, manifest.get("proofs", []))


def _group(
    finding: FindingEntry, gallery: Gallery, previews: Mapping[Place, Preview], folder: int
) -> dict[str, Any]:
    """`folder` is the length of what all sources' names begin with."""

    def shown(rows: list[Row]) -> list[Row]:
        # From the surest to the least sure, since a judgement applies to them all.
        ranked = sorted(rows, key=lambda row: -row["score"])
        picks = np.unique(np.linspace(0, len(rows) - 1, min(GALLERY, len(rows))).round())
        chosen = (ranked[int(i)] for i in picks)
        return [r | {"src": pictures.embed(previews[place(r)].before, exact=False)} for r in chosen]

    sides = (gallery.members, gallery.classmates if gallery.members else [])
    own, usual = ([previews[place(row)] for row in side] for side in sides)
    sources = gallery.sources.most_common()
    return {
        "finding": finding,
        "members": shown(sides[0]),
        "classmates": shown(sides[1]),
        "pattern": pictures.pattern(own, usual) if own and usual else None,
        "sources": [(name[folder:], count) for name, count in sources[:SOURCES]],
        "other_sources": max(0, len(sources) - SOURCES),
    }


def _chart(
    tally: Tally, label: str | None, has_threshold: bool, has_reference: bool
) -> dict[str, Any]:
    """Outlines in a 100 × 100 box. Heights are roots of shares, so that small groups show."""
    shares = {}
    for side in ("untrusted", "reference"):
        parts = (
            histogram
            for (name, own), histogram in tally.histograms.items()
            if (own if has_reference else "untrusted") == side and label in (None, name)
        )
        counts = sum(parts, start=np.zeros(BINS))
        shares[side] = np.sqrt(counts / max(counts.sum(), 1))
    tallest = max(1e-9, *(share.max() for share in shares.values()))
    low, high = tally.edges[[0, -1]]

    def outline(heights: np.ndarray) -> str:
        steps = (f"V{100 - 96 * h / tallest:.1f}h{100 / BINS:g}" for h in heights)
        return f"M0,100{''.join(steps)}V100"

    return {
        "label": label,
        "low": low,
        "high": high,
        "threshold": 100 * (1 - low) / (high - low) if has_threshold else None,
    } | {side: outline(heights) for side, heights in shares.items()}


def _course(rounds: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """The neural critic's distance, round by round, in a 100 × 100 box."""
    distances = [round["distance"] for round in rounds if "distance" in round]
    if len(distances) < 2:
        return None
    low, high = min(0, *distances), max(1e-9, *distances)
    points = (
        f"{100 * i / (len(distances) - 1):.1f},{98 - 96 * (d - low) / (high - low):.1f}"
        for i, d in enumerate(distances)
    )
    return {"points": " ".join(points), "first": distances[0], "last": distances[-1]}
