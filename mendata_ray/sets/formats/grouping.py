"""Which members of a tar belong to one sample.

WebDataset's rule is that the key ends at the first dot of the base name, and that members are
adjacent. Tars made by hand break both, so members are gathered from anywhere in the piece.
"""

from collections.abc import Iterable, Iterator

from mendata_ray.images.decoding import is_image_name
from mendata_ray.sets.formats.tar import Member
from mendata_ray.sets.samples.sources import is_litter

Fields = dict[str, Member]


def group(members: Iterable[Member]) -> list[tuple[str, Fields]]:
    """(key, members by field) in order of first appearance. A repeated field opens a new sample."""
    samples: list[tuple[str, Fields]] = []
    latest: dict[str, Fields] = {}
    for member in members:
        name = member.name
        while name.startswith(("./", "/")):
            name = name.partition("/")[2]
        folder, slash, base = name.rpartition("/")
        if base.startswith(".") or (slash and is_litter(folder)) or is_litter(base):
            continue
        stem, _, field = base.partition(".")
        key = folder + slash + stem
        if key not in latest or field in latest[key]:
            latest[key] = {}
            samples.append((key, latest[key]))
        latest[key][field] = member
    return [sample for key, fields in samples for sample in _split_dotted(key, fields)]


def _split_dotted(key: str, fields: Fields) -> Iterator[tuple[str, Fields]]:
    """cat.1.jpg, cat.1.cls, cat.2.jpg, cat.2.cls are two samples; a.left.jpg, a.cls are one."""
    if any("." in field for field in fields):
        parts: dict[str, Fields] = {}
        for field, member in fields.items():
            middle, _, suffix = field.rpartition(".")
            parts.setdefault(f"{key}.{middle}" if middle else key, {})[suffix] = member
        each_has_image = all(any(map(is_image_name, part)) for part in parts.values())
        shared_extras = len(parts.get(key, ())) > 1 and min(map(len, parts.values())) == 1
        if each_has_image and not shared_extras:
            yield from parts.items()
            return
    yield key, fields


def cut_points(members: Iterable[Member], target: int) -> list[int]:
    """Offsets about `target` bytes apart that no sample reaches across."""
    spans = sorted(
        (min(m.start for m in fields.values()), max(m.offset for m in fields.values()))
        for _, fields in group(members)
    )
    cuts, reach = [0], 0
    for start, last in spans:
        if start > reach and start - cuts[-1] >= target:
            cuts.append(start)
        reach = max(reach, last)
    return cuts[1:]
