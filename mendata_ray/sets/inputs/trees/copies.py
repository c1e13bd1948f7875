"""Folders that repeat other folders, as when an archive was unpacked inside itself."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from mendata_ray.errors import InputError
from mendata_ray.sets.inputs.trees.sides import name_of
from mendata_ray.sets.samples.sources import File
from mendata_ray.sets.samples.splits import split_of

REPEATED = 0.8  # the share of a folder's images that must be in the other one too
FEWEST = 3  # images; so many are compared byte for byte
COMPARED = 8  # pairs of folders. Uncompressed images of one size may agree in name and length alone


def check_no_copy(images: Sequence[File], read: Callable[[File], bytes], where: str) -> None:
    """A copy's folder would be taken for a class, and its images for wrongly labelled ones."""
    sizes: Counter[str] = Counter()
    first: dict[tuple[str, int], File] = {}
    twins: dict[tuple[str, str], list[tuple[File, File]]] = defaultdict(list)
    for image in (image for image in images if not image.problem and image.size < 2**26):
        folder, _, name = image.path.rpartition("/")
        sizes[folder] += 1
        if (twin := first.setdefault((name, image.size), image)) is not image:
            twins[twin.path.rpartition("/")[0], folder].append((twin, image))
    suspects = [
        (one, other)
        for (one, other), pairs in twins.items()
        if len(pairs) >= max(FEWEST, REPEATED * min(sizes[one], sizes[other]))
        and split_of(one) == split_of(other)
        and not _are_parallel(one, other)
    ]
    suspects.sort(key=lambda pair: pair[0].count("/") == pair[1].count("/"))
    for one, other in suspects[:COMPARED]:
        if all(read(a) == read(b) for a, b in twins[one, other][:FEWEST]):
            original, copy = sorted((one, other), key=len)
            raise InputError(
                f"{where} holds a second copy of some or all of its images: `{copy}` repeats "
                f"`{original or '.'}`. Move `{_top(copy, original)}` away, or give one of the two "
                "alone. If the repeats are meant, say where the labels are with `data.label`."
            )


def check_no_collection(images: Sequence[File], where: str) -> None:
    """Thumbnails of every class, in one folder beside the classes, would pass for another."""
    names = [(folder, stem) for folder, stem, _ in map(name_of, images)]
    sizes, uses = Counter(folder for folder, _ in names), Counter(stem for _, stem in names)
    if len(sizes) < 3 or max(uses.values()) > 2:
        return
    ((largest, size),) = sizes.most_common(1)
    own = [stem for folder, stem in names if folder == largest and not stem.isdigit()]
    repeated = sum(uses[stem] > 1 for stem in own)
    is_split = any(split_of(folder) != split_of(largest) for folder in sizes)
    if repeated >= max(FEWEST, REPEATED * max(size, len(names) - size)) and not is_split:
        raise InputError(
            f"{where}: `{largest or '.'}` repeats the names of the other folders' images, so it "
            "may hold copies of them. Move it away, or say where the labels are with `data.label`."
        )


def _are_parallel(one: str, other: str) -> bool:
    """As a/cat and b/cat are. Those get the same label."""
    return one.count("/") == other.count("/") > 0 and one.split("/")[-1] == other.split("/")[-1]


def _top(copy: str, original: str) -> str:
    """The copy's outermost folder."""
    tail = os.path.commonprefix([copy.split("/")[::-1], original.split("/")[::-1]])  # noqa: RUF071
    return "/".join(copy.split("/")[: copy.count("/") + 1 - len(tail)])
