"""What goes on the page. Its size is bounded, whatever the number of samples or classes."""

import base64
from collections.abc import Mapping, Sequence
from os.path import commonprefix
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from mendata_ray import result
from mendata_ray.data.images import encode
from mendata_ray.engine.tally import BINS, Tally
from mendata_ray.manifest import Manifest

TABLE_ROWS = 20
CHARTS = 6
AMPLIFY = 4


def render(
    manifest: Manifest, tally: Tally, previews: Sequence[tuple[np.ndarray, np.ndarray]]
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
    return templates.get_template("page.html").render(
        run=manifest,
        headline=result.headline(manifest),
        account=result.account(manifest),
        findings=[result.describe(finding) for finding in manifest["findings"] if finding["acted"]],
        acted=[finding for finding in manifest["findings"] if finding.get("fates")],
        classes=classes,
        sources=[(name[folder:], counts) for name, counts in sources if counts["selected"]],
        charts=[_chart(tally, name, manifest["evidence"] is not None) for name in (*charted, None)],
        examples=[row | _pictures(*pair) for row, pair in zip(tally.top, previews, strict=True)],
        unusable=tally.unusable[:TABLE_ROWS],
        course=_course(manifest["rounds"]),
        rows=TABLE_ROWS,
        amplify=AMPLIFY,
    )


def _chart(tally: Tally, label: str | None, has_threshold: bool) -> dict[str, Any]:
    """Outlines in a 100 × 100 box. Heights are roots of shares, so that small groups show."""
    shares = {}
    for side in ("untrusted", "reference"):
        parts = (
            h for (name, s), h in tally.histograms.items() if s == side and label in (None, name)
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


def _pictures(before: np.ndarray, after: np.ndarray) -> dict[str, str]:
    def embed(pixels: np.ndarray) -> str:
        return "data:image/png;base64," + base64.b64encode(encode(Image.fromarray(pixels))).decode()

    if (before == after).all():
        return {"before": embed(before), "after": ""}
    difference = (128 + AMPLIFY * (after.astype(int) - before)).clip(0, 255).astype(np.uint8)
    return {"before": embed(before), "after": embed(after), "difference": embed(difference)}
