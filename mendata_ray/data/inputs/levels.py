"""Which level of folders holds the classes. Others are wrappers, splits, letters or batches."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mendata_ray.data.sources import listed
from mendata_ray.data.splits import split_of
from mendata_ray.errors import InputError

_WRAPPER = re.compile(r"(\w*[_-])?(images?|imgs?|photos|pictures|files|data(set)?)", re.IGNORECASE)


@dataclass(frozen=True)
class ClassLevel:
    start: int  # folders above it
    to_the_end: bool = False  # all the folders below belong to the name, as in a/abbey/indoor
    doubt: str | None = None

    def split(self, path: str) -> tuple[str, str] | None:
        """A file's class folder, and its class."""
        folders = path.split("/")[:-1]
        stop = len(folders) if self.to_the_end else self.start + 1
        if len(folders) <= self.start:
            return None
        return "/".join(folders[:stop]), "/".join(folders[self.start : stop])


def names_by_level(paths: Collection[str]) -> list[set[str]]:
    levels: dict[int, set[str]] = defaultdict(set)
    for folder in {path.rpartition("/")[0] for path in paths} - {""}:
        for depth, name in enumerate(folder.split("/")):
            levels[depth].add(name)
    return [levels[depth] for depth in range(len(levels))]


def class_level(paths: Sequence[str], splits: Collection[int], where: str) -> ClassLevel | None:
    """None if no level varies by class. `splits` are the levels that are known to be splits."""
    levels = names_by_level(paths)
    varying = [d for d, names in enumerate(levels) if len(names) > 1 and d not in splits]
    if varying and varying[-1] == len(levels) - 1 and all(map(_is_in_batch, paths)):
        varying.pop()
    if len(varying) < 2:
        return ClassLevel(varying[0]) if varying else None
    upper, lower = varying[:2]
    parts = (path.split("/") for path in paths)
    pairs = Counter((p[upper], p[lower] if lower < len(p) - 1 else None) for p in parts)
    if all(len(a) == 1 and b and b.lower().startswith(a.lower()) for a, b in pairs):
        return ClassLevel(lower, to_the_end=True)
    choices = " or ".join(
        f"`data.label=folder.{d + 1}` ({listed(sorted(levels[d]), 3)})" for d in varying
    )
    below = [(a, b) for a, b in pairs if b is not None]
    parents = Counter(a for a, _ in below)
    largest = max(
        sum(n for (a, _), n in pairs.items() if a == parent) for parent, _ in parents.most_common(3)
    )
    if len(below) >= 1.5 * len(levels[lower]) or largest > 0.9 * len(paths):
        raise InputError(f"{where}: more than one level could be the classes. Choose {choices}.")
    return ClassLevel(
        upper,
        doubt=f"{where}: the upper folders are taken for the classes, as ImageFolder does. "
        f"You may choose {choices}.",
    )


def lone_class(paths: Sequence[str]) -> ClassLevel | None:
    """The folder that holds every image, unless its name is one that wrappers have."""
    levels = names_by_level(paths)
    if not levels or len(levels[-1]) > 1 or _is_in_batch(paths[0]):
        return None
    (name,) = levels[-1]
    return None if _WRAPPER.fullmatch(name) or split_of(name) else ClassLevel(len(levels) - 1)


def _is_in_batch(path: str) -> bool:
    """As img2dataset numbers them: 00012/000120034.jpg."""
    return bool(re.search(r"(?:^|/)([0-9]{5,})/\1[0-9]+\.\w+$", path))
