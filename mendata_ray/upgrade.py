"""All that is known of what earlier releases stored. Nothing else tells the formats apart.

Their settings are translated as they are loaded, and their manifests as they are read. The files
themselves stay as they are. docs/changelog.md says what that means for users.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from itertools import product
from typing import TYPE_CHECKING, Any

from mendata_ray.errors import InputError
from mendata_ray.models.pinned import AUTO, SIGLIP, WEIGHTLESS
from mendata_ray.settings import Tree, merge
from mendata_ray.version import FORMAT

if TYPE_CHECKING:
    from mendata_ray.sets.inputs.intake import Intake

# What a setting that is left out meant in format 1.
_FORMAT_1 = {
    "action": "perturb",
    "extractor.name": "spectrum",
    "selection.rho": 0.15,
    "output.lossless": True,
}
_PAPER_LITE = {"extractor.size": 64, "step.lr": 0.072, "step.beta": 3}
_LITE0, _LITE0_LAYERS = "efficientnet-lite0", ("blocks.", "head")
_TIMES = ("mtime", "LastModified", "updated", "last_modified")  # as the stores call them


def is_old(stored: Mapping[str, Any]) -> bool:
    return bool(stored.get("format", FORMAT) < FORMAT)


# Settings


def loadable(file: Tree) -> Tree:
    """A file of settings, with a preset and a step that still exist."""
    file = merge({}, file)
    if isinstance(step := file.get("step"), dict):
        step.pop("size", None)  # only the step that faded images had one
        if step.get("kind") == "fade":
            message = (
                "These settings fade images, which can plant a trigger. New runs leave them out."
            )
            warnings.warn(message, stacklevel=1)
            file = merge(file, {"step.kind": "filter", "action": "quarantine"})
    if file.get("preset") != "paper-lite":
        return file
    _warn_of_lite0()
    return merge(merge({}, _PAPER_LITE), file | {"preset": "paper"})


def defaults(format: int) -> Tree:
    return dict(_FORMAT_1) if format == 1 else {}


def changes(format: int, settings: Tree) -> Tree:
    """Those that make these whole `settings`, of this format, mean the same today."""
    extractor, found = settings["extractor"], dict[str, Any]()
    name, is_its_layer = extractor["name"], str(extractor["layer"]).startswith(_LITE0_LAYERS)
    if format < 3:  # it drew no seed, and read no captions
        found["seed"] = settings["seed"] or 0
        found["data.caption"] = settings["data"]["caption"] or "none"
    if format < 4:
        found["extractor.name"] = re.sub(r"^spectrum\+pixels(?!\+patches)", WEIGHTLESS, name)
    if _LITE0 in name.split("+") or (format < 4 and name == "auto" and is_its_layer):
        is_plain = is_its_layer or settings["critic"]["kind"] != "groups"
        found["extractor.name"] = "resnet18" if is_plain else "auto"
        found["extractor.weights"] = "imagenet" if is_plain else None
        found["extractor.layer"] = None if is_its_layer else extractor["layer"]
        _warn_of_lite0()
    return found


def _warn_of_lite0() -> None:
    message = "These settings name EfficientNet-Lite0. New runs have a ResNet-18 in its place."
    warnings.warn(message, stacklevel=1)


def as_asked(then: Tree, now: Tree) -> Tree:
    """A finished run's flat settings, less what its release chose where the command says nothing.

    It may have made do with other weights, or with none.
    """
    chosen = {"seed": then["seed"]} if now["seed"] is None else {}
    if (then["captions.model"], now["captions.model"]) == ("auto", SIGLIP):  # as `thorough` had it
        chosen["captions.model"] = "auto"
    if now["extractor.name"] == "auto":
        if then["extractor.name"] in (AUTO, WEIGHTLESS, "auto", "resnet18"):
            chosen |= {key: then[key] for key in then if key.startswith("extractor.")}
    elif now["extractor.weights"] == "imagenet" and str(then["extractor.weights"]) in AUTO:
        chosen["extractor.weights"] = then["extractor.weights"]
    return then | {key: now[key] for key in chosen}


def search(format: int) -> tuple[Tree, bool]:
    """What a search's settings left unsaid, and whether it planted in the files themselves."""
    space = {"step.gain": {"uniform": [1, 5]}, "strength": [0, 0.02, 0.05]}
    canaries = {"badnets": {"budget": 0.02}, "blended": {"budget": 0.02, "opacity": 0.2}}
    return ({"space": space, "canaries": canaries}, False) if format == 1 else ({}, True)


# Finished runs


def manifest(stored: Any) -> Any:
    """With the keys that its format lacked."""
    from mendata_ray.method.records import with_easier

    if not is_old(stored):
        return stored
    added = {"counts": {"relabelled": 0} | stored["counts"]}
    added |= {"reach": with_easier(stored["reach"])} if "reach" in stored else {}
    return {"claims": "classes"} | stored | added


def reviewed(before: Any, now: Any) -> Any:
    """A review changes what was done. How the run came to its findings is still the old story."""
    redone = ("counts", "change_rms", "evidence", "review", "findings", "classes", "finished")
    more = ("inconclusive", "decided_by", "files", "seconds")
    return before | {key: now[key] for key in (*redone, *more)}


def changed_inputs(
    stored: Any, role: str, found: Mapping[str, Iterable[tuple[str, Mapping[str, Any]]]]
) -> Iterator[str]:
    """`found` has the name and the facts of each file, under each name that the command gave.

    An old fingerprint cannot be made again without the old rules of reading, so the names, sizes
    and dates have to tell.
    """
    sizes = {own["name"]: own.get("bytes") for own in stored["inputs"] if own["role"] == role}
    unseen, ended = set(sizes), datetime.fromisoformat(stored["finished"]).timestamp() + 1
    for given, files in found.items():
        unseen -= {name for name in unseen if f"{name}/".startswith(f"{given}/")}
        for name, facts in files:
            unseen.discard(name)
            if _time_of(facts) > ended or sizes.get(name) not in (None, facts.get("size")):
                yield f"{name} ({role}) has changed"
    yield from (f"{name} ({role}) is gone" for name in sorted(unseen))


def _time_of(facts: Mapping[str, Any]) -> float:
    time = next((facts[key] for key in _TIMES if facts.get(key)), 0)
    time = datetime.fromisoformat(time) if isinstance(time, str) else time
    return time.timestamp() if isinstance(time, datetime) else float(time)


def reread(stored: Any, read: Callable[[Tree], "Intake"]) -> "Intake":
    """A run's inputs as it read them. It stored no layout, so today's rules are steered to one.

    `read` takes further settings. Earlier releases took more columns and folders for labels, and
    went on where a split was in doubt.
    """
    wanted = [(x["name"], x["bytes"], x.get("labels")) for x in stored["inputs"] if "bytes" in x]
    column = re.fullmatch(r"`([^`]+)` of [^`]+", wanted[-1][2] or "")
    labels = [None, *([column[1]] if column else []), "folder"]
    near, refusal = None, None
    for image, label, split in product((None, "all"), labels, (None, "train", "all")):
        said = {"data.image": image, "data.label": label, "data.split": split}
        try:
            intake = read({key: value for key, value in said.items() if value})
        except InputError as error:
            refusal = refusal or error
            continue
        found = [(x.name, x.size, x.layout.origin) for x in intake.sources]
        if found == wanted:
            return intake
        near = near or (intake if [x[:2] for x in found] == [x[:2] for x in wanted] else None)
    if near is None:
        raise refusal or unreadable(wanted[-1][0])
    return near


def unreadable(name: str) -> InputError:
    return InputError(
        f"{name} is no longer what was scanned, or an earlier release misread it. Put the "
        "original back, or purify it again in a new folder; nothing was changed."
    )


def edit(row: Tree) -> Tree:
    """A row of edits. Format 3 gave a class folder's new number apart, and no old values."""
    if "before" in row:
        return row
    is_numbered = row["label"] is not None and not row["in_shard"] and row["cells"] is None
    return (
        row | {"before": "{}"} | ({"cells": f'{{"label": {row["label"]}}}'} if is_numbered else {})
    )
