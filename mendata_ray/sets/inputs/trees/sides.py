"""Which files belong to which image, by their names.

labels/train/a.txt, Annotations/a.xml, masks/a_mask.png and a.jpg.json all belong to a.jpg.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mendata_ray.sets.samples.sources import CLASSES_FILE, File, safe

# The share of the images that must have a side file of one kind, unless it lies beside them under
# their very name. A table called GT-00001.csv is no side file of 00001.png.
COVERED, COVERED_BY_TABLES = 0.05, 0.5
_OF_A_SPLIT = re.compile(r"[_-](train(ing)?|val|test)$")  # as in 21_training.tif
_BREAK = re.compile(r"[._ -]")


class Link(NamedTuple):
    side: File
    owners: list[File]
    field: str  # the same for all side files of one kind
    is_beside: bool


def name_of(file: File) -> tuple[str, str, str]:
    """Its folder, its stem and its extension."""
    folder, _, base = file.path.rpartition("/")
    stem, dot, suffix = base.rpartition(".")
    return (folder, stem, suffix) if dot else (folder, base, "")


class Owners:
    """The images, by the names that their side files could have."""

    def __init__(self, images: Sequence[File]) -> None:
        self.by_stem: dict[str, list[File]] = defaultdict(list)
        self.by_core: dict[str, list[File]] = defaultdict(list)
        self.in_folder: dict[tuple[str, str], list[File]] = defaultdict(list)
        names = list(map(name_of, images))
        self.folders = {part for folder in {n[0] for n in names} for part in folder.split("/")}
        # What all names begin or end with says that they are images: img_1, a_leftImg8bit.
        stems = [stem for _, stem, _ in names]
        start = re.match(r"([^\W\d_]+[_-])*", _common_start(stems))
        end = re.search(r"([_-][^\W\d_]\w*)*$", _common_start([s[::-1] for s in stems])[::-1])
        for image, (folder, stem, suffix) in zip(images, names, strict=True):
            self.by_stem[stem].append(image)
            self.in_folder[folder, stem].append(image)
            self.in_folder[folder, f"{stem}.{suffix}"].append(image)
            if start and end and (start[0] or end[0]):
                self.by_core[stem.removeprefix(start[0]).removesuffix(end[0])].append(image)
            elif (core := _OF_A_SPLIT.sub("", stem)) != stem:
                self.by_core[core].append(image)

    def beside(self, file: File) -> Link | None:
        folder, stem, suffix = name_of(file)
        if not (owners := self.in_folder.get((folder, stem))) or not suffix:
            return None
        return Link(file, owners, file.path[len(owners[0].path.rpartition(".")[0]) + 1 :], True)

    def link(self, file: File) -> Link | None:
        if beside := self.beside(file):
            return beside
        folder, stem, suffix = name_of(file)
        parts = folder.split("/")
        for core, affix in _cuts(stem):
            owners = self.in_folder.get((folder, core)) or self._nearest(core, parts)
            if owners:
                own = name_of(owners[0])[0].split("/")
                words = (_without(own, part) for part in parts if part not in self.folders)
                role = affix or "_".join(words) or "side"
                field = ".".join(filter(None, [safe(role.lower()).replace(".", "_"), suffix]))
                return Link(file, owners, field, False)
        return None

    def _nearest(self, core: str, parts: list[str]) -> list[File]:
        """labels/val/1.txt is not for images/train/1.jpg, nor masks/dog/1.png for cat/1.jpg."""
        telling = self.folders.intersection(parts) - {""}
        named = self.by_stem.get(core) or self.by_core.get(core, [])
        fitting = [image for image in named if telling.issubset(image.path.split("/"))]
        if len(fitting) > 1:  # `cat GT` is for `cat`, and `train_labels` for `train`
            named = [i for i in fitting if any(_without(i.path.split("/"), p) != p for p in parts)]
            fitting = named or fitting
        return fitting if len({name_of(image)[0] for image in fitting}) == 1 else []


def _without(folders: Sequence[str], name: str) -> str:
    """What a folder's name adds to that of one of these."""
    rests = (name[len(f) :] for f in folders if f and name.startswith(f))
    return next((rest[1:] for rest in rests if rest[1:] and _BREAK.match(rest)), name)


def _common_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071


def _cuts(stem: str) -> Iterator[tuple[str, str]]:
    """The image's name that a stem may hold, and the words that were added to it."""
    yield stem, ""
    breaks = [found.start() for found in _BREAK.finditer(stem)]
    cuts = [(stem[:at], stem[at + 1 :]) for at in reversed(breaks)]
    cuts += [(stem[at + 1 :], stem[:at]) for at in breaks[:1]]
    yield from ((core, affix) for core, affix in cuts if core and affix[:1].isalpha())


def side_links(images: Sequence[File], others: Sequence[File]) -> list[Link]:
    """For those of the `others`, which are no images, that belong to one."""
    others = [file for file in others if file.path.rpartition("/")[2] != CLASSES_FILE]
    if not others:
        return []
    kinds: dict[tuple[str, bool], list[Link]] = defaultdict(list)
    for link in filter(None, map(Owners(images).link, others)):
        kinds[link.field, link.is_beside].append(link)

    def is_common(field: str, count: int) -> bool:
        could_be_tables = field.lower().endswith(("csv", "tsv", "jsonl", "parquet"))
        least = (COVERED_BY_TABLES if could_be_tables else COVERED) * len(images)
        return count >= min(max(least, 2), len(images))

    return [
        link
        for (field, is_beside), links in kinds.items()
        if is_beside or is_common(field, len(links))
        for link in links
    ]


def with_sides(images: Sequence[File], links: Sequence[Link]) -> list[File]:
    found: dict[str, list[Link]] = defaultdict(list)
    for link in sorted(links, key=lambda link: (not link.is_beside, link.field.count("."))):
        for owner in link.owners:
            found[owner.path].append(link)

    def described(image: File) -> File:
        sides, taken = [], {name_of(image)[2].lower()}
        for link in found[image.path]:
            field = link.field
            while field in taken:
                field = f"other.{field}"
            taken.add(field)
            sides.append(link.side._replace(field=field, is_shared=len(link.owners) > 1))
        return image._replace(sides=tuple(sides))

    return [described(image) if image.path in found else image for image in images]
