"""When a sample's files move or get another name, the records that name them follow."""

import re
from collections.abc import Mapping
from typing import Any

from mendata_ray.sets.annotations.statements import Place, restated
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import SourceLayout, portable


def with_paths(sample: Sample, moves: Mapping[str, str], layout: SourceLayout) -> Sample:
    """`moves` has the new path of each of its files by the old one, the image's first."""
    if all(old == new for old, new in moves.items()):
        return sample

    def visit(place: Place, value: Any) -> Any:
        table = place.table
        if table is not None and not table.by_id and place.keys == (table.image,):
            return _naming(value, *next(iter(moves.items())))
        if not isinstance(value, str):
            return value
        parts = _parts(value)
        old = max(moves, key=lambda path: _overlap(parts, path.split("/")))
        return _naming(value, old, moves[old]) if _overlap(parts, old.split("/")) else value

    return restated(sample, layout, visit)


def _parts(cell: str) -> list[str]:
    return re.split(r"[/\\]", cell)


def _overlap(parts: list[str], path: list[str]) -> int:
    """How many of their last parts agree."""
    pairs = zip(reversed(parts), reversed(path), strict=False)
    differing = (n for n, (a, b) in enumerate(pairs) if portable(a) != portable(b))
    return next(differing, min(len(parts), len(path)))


def _naming(cell: Any, old: str, new: str) -> Any:
    """How a cell names a file that has moved: as briefly as before, and from the same folder."""
    text, number = re.findall(r"(?s)^(.*?)(#\d+)?$", str(cell))[0]  # as in a.jpg#0, a caption's
    parts, before, after = _parts(text), old.split("/"), new.split("/")
    if portable(parts[-1]) != portable(before[-1]):  # it has no extension
        before[-1], after[-1] = (path[-1].rpartition(".")[0] for path in (before, after))
    if before[-1] == after[-1]:  # so it keeps its spelling, such as 7 for 0007.jpg
        after[-1] = parts[-1]
    before[-1] = parts[-1]
    shared = _overlap(parts, before)
    tail = after[min(len(before) - shared, len(after) - 1) :] if shared > 1 else after[-1:]
    renamed = ("\\" if "\\" in text else "/").join([*parts[:-shared], *tail])
    return cell if renamed == text else renamed + number
