"""The gallery in which a person looks through every member of each group, and overrules it."""

import base64
import hashlib
from collections.abc import Mapping
from importlib.resources import files
from itertools import chain, islice, zip_longest
from typing import Any

from mendata_ray.manifest import Manifest
from mendata_ray.report.tally import Place, Row, Tally, place
from mendata_ray.sets.samples.sources import natural
from mendata_ray.wording import DONE

MOST = 5000  # images on the page
SCRIPT = files("mendata_ray.report").joinpath("members.js").read_text("utf-8")
# The page's policy lets no other script run, whatever strangers' text it holds.
SCRIPT_HASH = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()


def listed_members(tally: Tally) -> list[Row]:
    """Group by group, the least certain first. If there are too many, the groups share the room."""
    in_turns = chain(*zip_longest(*map(tally.members_of, sorted(tally.by_group))))
    return sorted(islice(filter(None, in_turns), MOST), key=lambda row: natural(row["group"]))


def gallery(
    manifest: Manifest, tally: Tally, thumbnails: Mapping[Place, str]
) -> dict[str, Any] | None:
    """What the page's script reads."""
    rows = [row for row in listed_members(tally) if place(row) in thumbnails]
    if not rows:
        return None
    sources = list(dict.fromkeys(row["source"] for row in rows))
    has_classes = manifest["claims"] == "classes"
    images = [
        {
            "path": row["path"] or row["key"],
            "source": sources.index(row["source"]),
            "group": row["group"],
            "supplier": row["supplier"] or "",
            "fate": DONE[row["fate"]],
            "said": (
                row["label"] if has_classes else row["caption"] or ", ".join(row["tags"] or ())
            ),
            "newLabel": row["new_label"],
            "src": thumbnails[place(row)],
        }
        for row in rows
    ]
    return {
        "run": f"{manifest['finished']} {manifest['inputs'][0]['fingerprint']}",
        "total": sum(fates.total() for fates in tally.by_group.values()),
        "classes": [own["name"] for own in manifest["classes"] if own["name"] and has_classes],
        "sources": sources,
        "images": images,
    }
