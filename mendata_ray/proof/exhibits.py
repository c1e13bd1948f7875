"""A finding's stored images, at one size."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.images.decoding import decode
from mendata_ray.manifest import RememberedGroup
from mendata_ray.output.memory import Example
from mendata_ray.proof.triggers import Trigger, estimate, resized

LARGEST = 224  # pixels a side
STRANGERS = 512


@dataclass(frozen=True)
class Exhibits:
    """Images are (n, 3, h, w) bytes."""

    group: RememberedGroup
    members: Tensor
    labels: list[str | None]  # of the members
    classmates: Tensor
    strangers: Tensor  # ordinary images of other classes

    @classmethod
    def of(cls, group: RememberedGroup, examples: Sequence[Example], max_pixels: int) -> Self:
        own, label = [x for x in examples if x.group == group["id"]], group["label"]
        members = [x for x in own if x.is_member]
        ((size, count),) = Counter(
            decode(x.image, max_pixels).shape[:2] for x in members
        ).most_common(1)
        if max(size) > LARGEST or 2 * count < len(members):
            size = (LARGEST, LARGEST)
        strangers = [x for x in examples if x.group is None and (not label or x.label != label)]
        sides = (members, [x for x in own if not x.is_member], strangers[:STRANGERS])
        images = [stacked((x.image for x in side), size, max_pixels) for side in sides]
        return cls(group, images[0], [x.label for x in members], *images[1:])

    def trigger(self) -> Trigger | None:
        if not self.group["has_mark"]:
            return None
        is_like_them = not self.group["has_wrong_labels"] and len(self.classmates) >= 16
        return estimate(self.members, self.classmates if is_like_them else self.strangers)


def stacked(files: Iterable[bytes], size: Sequence[int], max_pixels: int) -> Tensor:
    images = (torch.tensor(decode(file, max_pixels)).permute(2, 0, 1)[None] for file in files)
    none = torch.zeros(0, 3, *size, dtype=torch.uint8)
    return torch.cat([none, *(to_bytes(resized(image.float(), size)) for image in images)])
