"""Telling splits from classes, and choosing the one to read."""

import re
from collections.abc import Collection

from mendata_ray.data.sources import Inputs, listed
from mendata_ray.errors import InputError

_SPLIT = re.compile(
    r"(?<![a-z])(?:(?P<train>train(?:ing|val)?)|(?P<test>test(?:ing)?|eval|holdout)"
    r"|(?P<validation>val(?:id|idation)?|dev))(?:set|data|images)?(?![a-z])"
)
# Such a name is no class's, whatever stands beside it.
_ONLY_HELD_OUT = re.compile(
    r"(test|testing|val|valid|validation)([-_0-9]|of)*(\.(tar.*|tgz|zip|parquet|csv|jsonl))?"
)


def split_of(name: str) -> str | None:
    found = [match.lastgroup for match in _SPLIT.finditer(name.lower())]
    return found[-1] if found else None


def are_splits(names: Collection[str]) -> bool:
    """`train` and `test tube` are classes too, but never half of a set's."""
    return 2 * sum(split_of(name) is not None for name in names) >= len(names)


def choose_split(
    names: Collection[str], setting: str | None, where: str, inputs: Inputs
) -> set[str] | None:
    """Which of these folders, files or values to read. None if they are no splits."""
    kinds = {name: split_of(name) for name in names}
    named = [kind for kind in kinds.values() if kind]
    held_out = {
        name for name in names if any(map(_ONLY_HELD_OUT.fullmatch, name.lower().split("/")))
    }
    if not (are_splits(names) or held_out):
        return None
    asked = {
        name
        for name, kind in kinds.items()
        if setting == "all"
        or (setting and kind and kind == split_of(setting))
        or (setting and setting.lower() in re.split("[^a-z0-9]+", name.lower()))
    }
    if asked:
        inputs.applied.add("data.split")
    if are_splits(names) and len(set(named)) > 1:
        kept = asked or {name for name, kind in kinds.items() if kind == "train"}
    elif 0 < len(held_out) < len(kinds):
        kept = asked or kinds.keys() - held_out
    else:
        return None
    if not kept:
        choices = " or ".join(f"`data.split={kind}`" for kind in [*sorted(set(named)), "all"])
        raise InputError(f"{where} has several splits, and none for training. Choose {choices}.")
    if others := sorted(kinds.keys() - kept):
        inputs.warnings.append(
            f"{where} has splits. Only {listed(sorted(kept), 2)} is read, so that no held-out "
            f"image is trained on. Not read: {len(others):,} part(s), {listed(others)}. "
            "`data.split` chooses another, or `all`."
        )
    return kept
