"""Which level of folders holds the classes. Others are wrappers, splits, letters or batches."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mendata_ray.errors import InputError
from mendata_ray.sets.samples.sources import listed
from mendata_ray.sets.samples.splits import split_of

_WRAPPER = re.compile(r"(\w*[_-])?(images?|imgs?|photos|pictures|files|data(set)?)", re.IGNORECASE)
_BATCH = re.compile(
    r"(.*[_ .-])?(part|batch|shard|chunk|fold|split|subset|set|vol|volume|dis[ck]|dir|folder"
    r"|archive|upload|download|export|images?|imgs?|data|train)"
    r"([_ .-]*[0-9]+([_ -]of[_ -][0-9]+)?| ?\([0-9]+\)|[_ -][a-z])",
    re.IGNORECASE,
)
_BY_HASH = re.compile(r"(?:^|/)([0-9a-f]{1,3})/(?:[0-9a-f]{1,3}/)*\1[0-9a-f-]{15,}\.\w+$")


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


def class_level(paths: Sequence[str], passed: Collection[int], where: str) -> ClassLevel | None:
    """None if no level varies by class. The levels that are `passed` are splits or batches."""
    levels = names_by_level(paths)
    varying = [d for d, names in enumerate(levels) if len(names) > 1 and d not in passed]
    if varying and varying[-1] == len(levels) - 1 and all(map(_is_in_batch, paths)):
        varying.pop()
    if len(varying) < 2:
        return ClassLevel(varying[0]) if varying else None
    upper, lower = varying[:2]
    parts = (path.split("/") for path in paths)
    pairs = Counter((p[upper], p[lower] if lower < len(p) - 1 else None) for p in parts)
    if all(len(a) == 1 and b and b.lower().startswith(a.lower()) for a, b in pairs):
        return ClassLevel(lower, to_the_end=True)
    choices = _choices(levels, varying)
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


def batch_levels(paths: Sequence[str]) -> list[int]:
    """Those whose folders only divide a download: part_1 and part_2, or the start of a hash."""
    levels = names_by_level(paths)
    varying = [depth for depth, names in enumerate(levels) if len(names) > 1]
    if all(map(_BY_HASH.search, paths)):
        return [depth for depth in varying if all(len(name) <= 3 for name in levels[depth])]
    return [depth for depth in varying if all(map(_BATCH.fullmatch, levels[depth]))]


def check_is_sole(
    level: ClassLevel, paths: Sequence[str], passed: Collection[int], where: str
) -> None:
    """Folders inside the classes may be sessions or videos. Named ones may be the real classes."""
    levels = names_by_level(paths)
    lower = [d for d in range(level.start + 1, len(levels)) if d not in passed]
    if level.to_the_end or not lower:
        return
    classes, inner = levels[level.start], levels[lower[0]]
    folders = (folder.split("/") for folder in {path.rpartition("/")[0] for path in paths})
    deep = [parts for parts in folders if len(parts) > lower[0]]
    pairs = {(parts[level.start], parts[lower[0]]) for parts in deep}
    if len(pairs) == len(dict(pairs)) == len(classes):  # as in cat/cat: both levels divide alike
        return
    if len(classes & inner) > 1:
        holder = min(
            (p for p in deep if p[lower[0]] in classes),
            key=lambda parts: (parts[lower[0]] == parts[level.start], parts),
        )
        raise InputError(
            f"{where}: `{'/'.join(holder[: lower[0]])}` is no class, since it holds "
            f"folders named as the classes are ({listed(sorted(classes & inner), 3)}). It may be "
            "a copy or a later batch: move it out, and give it as a source of its own if you need "
            f"it. Or set `data.label=folder.{level.start + 1}`."
        )
    are_words = (
        len({re.sub(r"[0-9]+|[0-9a-f-]{8,}", "", name) for name in inner}) > len(inner) / 2 + 1
    )
    if are_words and 2 * sum(path.count("/") > lower[0] for path in paths) > len(paths):
        raise InputError(
            f"{where}: more than one level could be the classes. "
            f"Choose {_choices(levels, [level.start, lower[0]])}."
        )


def _choices(levels: Sequence[set[str]], depths: Sequence[int]) -> str:
    return " or ".join(
        f"`data.label=folder.{d + 1}` ({listed(sorted(levels[d]), 3)})" for d in depths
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
