"""Class folders of millions of images, whose layout is worked out from a part of them.

That takes a kilobyte for each file that it looks at. The whole listing is kept in a few bytes.
"""

import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

from mendata_ray.images.decoding import is_image_name
from mendata_ray.redaction import redact
from mendata_ray.sets.inputs.listing import Info, Tree, as_file, reader, tree_of, walk
from mendata_ray.sets.samples.compact import Compact
from mendata_ray.sets.samples.sources import (
    CLASSES_FILE,
    File,
    Source,
    SourceLayout,
    is_hidden,
    natural,
)
from mendata_ray.storage.doorway import Storage

MOST = 200_000  # files that are all looked at. Of more, half as many are drawn
FIRST = 16  # of each folder, besides
_NOTE = re.compile(r"(README|LICEN[CS]E)(\.md|\.txt)?", re.IGNORECASE)
_BREAKS, _NUMBER = re.compile("[._ /-]"), re.compile("[0-9]|^[a-f]+$")
Entries = Compact[tuple[str, Info]]


def _folder_of(path: str) -> str:
    return path.rpartition("/")[0]


def _is_image(path: str, info: Info) -> bool:
    return is_image_name(path) and info.get("type") != "directory" and not is_hidden(path)


@dataclass
class Abridged(Tree):
    """It has some of each folder's images, and every other file."""

    whole: dict[str, Entries] = field(default_factory=dict)  # by folder

    def unabridged(self) -> Tree:
        return tree_of(self.name, self.read, _joined(self.whole))

    def stands_for_whole(self, images: list[File], layout: SourceLayout) -> bool:
        """Whether, as they were arranged, each image's folder says all that there is to say."""
        kinds = {(_folder_of(image.path), image.label, image.depth) for image in images}
        folders = {folder for folder, _, _ in kinds}
        inside = [file for file in self.files if _folder_of(file.path) in folders]
        runs = sum(1 for _ in groupby(_folder_of(image.path) for image in images))
        return (
            layout.labels == "folders"
            and not layout.tables
            and not any(image.sides for image in images)
            and len(kinds) == len(folders) == runs
            and sum(is_image_name(file.path) for file in inside) == len(images)
        )

    def completed(self, source: Source) -> Source:
        """With the images that the part left out, each like the others of its folder."""
        models = {_folder_of(image.path): image for image in source.files}
        files = Compact(
            as_file(path, info)._replace(label=model.label, depth=model.depth)
            for folder, model in models.items()
            for path, info in self._images_in(folder)
        )
        held_out = (entry for own in self.whole.keys() - models for entry in self._images_in(own))
        rest = [*source.others, *(as_file(*x) for x in held_out if x[0] not in self.infos)]
        others = tuple(sorted(rest, key=lambda file: (is_hidden(file.path), natural(file.path))))
        return replace(source, files=files, others=others, listed_files=len(files) + len(others))

    def entries(self) -> Iterator[tuple[str, Info]]:
        return (entry for folder in sorted(self.whole) for entry in self.whole[folder])

    def _images_in(self, folder: str) -> list[tuple[str, Info]]:
        images = (entry for entry in self.whole[folder] if _is_image(*entry))
        return sorted(images, key=lambda entry: natural(entry[0]))


def list_abridged(url: str, storage: Storage) -> Tree:
    """All of it, if it is small, or if any file might be a table or belong to an image."""

    def by_folder() -> dict[str, Entries]:
        folders = groupby(walk(url, storage), lambda entry: _folder_of(entry[0]))
        return {folder: Compact(sorted(own, key=lambda x: x[0])) for folder, own in folders}

    whole = storage.retrying(url, by_folder)
    part = _part_of(whole)
    tree = tree_of(redact(url), reader(url, storage), _joined(whole) if part is None else part)
    return tree if part is None else Abridged(**vars(tree), whole=whole)


def _joined(whole: dict[str, Entries]) -> dict[str, Info]:
    return {path: info for own in whole.values() for path, info in own}


def _part_of(whole: dict[str, Entries]) -> dict[str, Info] | None:
    """Images are drawn by their numbers, so that copies and masks come with their originals.

    For that, all names must be of one form: `12_mask.png` is not of the form of `12.jpg`.
    """
    total, part, forms = sum(map(len, whole.values())), {}, set()
    if total <= MOST:
        return None
    for folder, own in whole.items():
        images, known = 0, set(_BREAKS.split(folder))
        for path, info in own:
            name = path.rpartition("/")[2]
            if _is_image(path, info):
                words = [x for x in _BREAKS.split(name)[:-1] if x not in known or x.isdigit()]
                forms.add(tuple("" if _NUMBER.search(word) else word for word in words))
                if len(forms) > 1:
                    return None
                draw = zlib.crc32(ascii(words).encode()) / 2**32
                if (images := images + 1) > FIRST and draw > MOST / 2 / total:
                    continue
            elif info.get("type") != "directory" and not _is_harmless(path, name):
                return None
            part[path] = info
    return part


def _is_harmless(path: str, name: str) -> bool:
    return is_hidden(path) or name == CLASSES_FILE or bool(_NOTE.fullmatch(name))
