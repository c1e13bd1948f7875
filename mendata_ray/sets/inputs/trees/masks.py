"""Images that are no samples, but belong to one: masks, depth maps and the like.

They are copied unexamined, so a name alone never makes a mask: there must be one for image after
image, and it must look like one.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

from mendata_ray.config import DataConfig
from mendata_ray.images.decoding import BadSample, decode
from mendata_ray.images.flatness import is_flat
from mendata_ray.sets.annotations.unexamined import MASK_WORDS
from mendata_ray.sets.inputs.trees.sides import Link, Owners, name_of
from mendata_ray.sets.samples.sources import File, Inputs

LOOKED_AT = 5  # images of each kind
PAIRED = 0.9  # the share of a kind that must belong to an image
_MAPS = frozenset({"depth", "depths", "disparity"})  # they look like any picture
_ENDING = re.compile(r"[._ -][A-Za-z]+$")
_IMAGES = re.compile(r"(jpeg)?(images?|imgs?)|rgb", re.IGNORECASE)


@dataclass(frozen=True)
class Masks:
    read: Callable[[File], bytes]
    config: DataConfig
    where: str
    inputs: Inputs

    def apart(self, images: Sequence[File]) -> tuple[list[File], list[Link]]:
        """The samples, and the links of those images that belong to one."""
        if self.config.image == "all":
            self.inputs.applied.add("data.image")
            return list(images), []
        named = [self.config.image in image.path.split("/")[:-1] for image in images]
        if any(named):
            self.inputs.applied.add("data.image")
            samples = list(compress(images, named))
            rest = (image for image, is_named in zip(images, named, strict=True) if not is_named)
            return samples, list(filter(None, map(Owners(samples).link, rest)))
        for guess in (self._by_words, self._by_folder, self._by_format, self._by_ending):
            if found := list(guess(images)):
                masks = {file.path for files, _ in found for file in files}
                self.inputs.warnings.append(
                    f"{len(masks):,} image(s) in {self.where}, such as `{min(masks)}`, are taken "
                    "for the masks or maps of others. They stay with those, and are not examined. "
                    "If they are samples, set `data.image=all`."
                )
                samples = [image for image in images if image.path not in masks]
                return samples, [link for _, links in found for link in links]
        return list(images), []

    def _by_words(self, images: Sequence[File]) -> Iterator[tuple[list[File], list[Link]]]:
        kinds: dict[tuple[str, ...], list[File]] = defaultdict(list)
        for image in images:
            kinds[tuple(MASK_WORDS.findall(image.path.lower()))].append(image)
        plain = min(kinds, key=len, default=())  # a folder around them all may have such a word too
        owners = Owners(kinds[plain]) if len(kinds) > 1 else None
        for words, own in kinds.items():
            links = _paired(own, owners) if owners and len(words) > len(plain) else None
            if links and (_MAPS.intersection(words) or self._are_flat(own)):
                yield own, links

    def _by_folder(self, images: Sequence[File]) -> Iterator[tuple[list[File], list[Link]]]:
        """Beside a folder called `images`, another with the same names is no class."""
        folders = {name_of(image)[0] for image in images}
        plain = {f for f in folders if any(map(_IMAGES.fullmatch, f.split("/")))}
        if plain and plain != folders:
            samples = [image for image in images if name_of(image)[0] in plain]
            own = [image for image in images if name_of(image)[0] not in plain]
            if 2 * len(own) > len(samples) and (links := _paired(own, Owners(samples))):
                yield own, links

    def _by_format(self, images: Sequence[File]) -> Iterator[tuple[list[File], list[Link]]]:
        """Photographs as JPEG, and masks of the same names as PNG."""
        own = [image for image in images if name_of(image)[2].lower() in ("png", "gif", "bmp")]
        samples = [
            image for image in images if name_of(image)[2].lower() not in ("png", "gif", "bmp")
        ]
        links = _paired(own, Owners(samples)) if samples and 2 * len(own) > len(samples) else None
        if links and self._are_flat(own) and not self._are_flat(samples):
            yield own, links

    def _by_ending(self, images: Sequence[File]) -> Iterator[tuple[list[File], list[Link]]]:
        """Whatever word it is, as in a.png and a_lesion.png."""
        kinds: dict[str, list[File]] = defaultdict(list)
        for image in images:
            ending = _ENDING.search(name_of(image)[1])
            kinds[ending[0] if ending else ""].append(image)
        samples = kinds.pop("", [])
        for own in (own for own in kinds.values() if 2 * len(own) > len(samples) > 0):
            links = _paired(own, Owners(samples))
            if links and self._are_flat(own) and not self._are_flat(samples):
                yield own, links

    def _are_flat(self, files: Sequence[File]) -> bool:
        votes = []
        for file in files[:: max(1, len(files) // LOOKED_AT)][:LOOKED_AT]:
            with suppress(BadSample):
                if not file.problem and file.size <= self.config.max_member_mb * 2**20:
                    votes.append(is_flat(decode(self.read(file), self.config.max_pixels)))
        return 2 * sum(votes) > len(votes)


def _paired(files: list[File], owners: Owners) -> list[Link] | None:
    links = list(filter(None, map(owners.link, files)))
    # A loader would train on a few such files among the images, so those are examined.
    among = sum(name_of(link.side)[0] == name_of(link.owners[0])[0] for link in links)
    folders = {name_of(link.side)[0] for link in links} if among else set()
    neighbours = sum(len(own) for (f, _), own in owners.in_folder.items() if f in folders) / 2
    is_rare = among and among < neighbours / 2
    return links if len(links) >= PAIRED * len(files) and not is_rare else None
