"""One sample as it is stored. Only its image and label are interpreted; the rest stays bytes."""

import hashlib
from dataclasses import dataclass, field, replace

from mendata_ray.data.images import is_image_name
from mendata_ray.data.labels import Label
from mendata_ray.data.pieces import Piece
from mendata_ray.errors import InputError


@dataclass(slots=True)
class Sample:
    key: str
    fields: dict[str, bytes] = field(default_factory=dict)
    image: str | None = None  # its field; None with no problem marks a stray file
    offset: int = 0  # of the image: a byte in the tar, or a position among the piece's files
    label: Label = None
    problem: str | None = None
    relabelled: bool = False

    @property
    def data(self) -> bytes:
        return self.fields[self.image or ""]


def digest(data: bytes) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[:8])


def refuse(source: str, key: str, problem: str) -> InputError:
    return InputError(
        f"{source}: sample `{key}` cannot be used: {problem}. "
        "Repair it, or set `data.on_error=skip` to leave such samples out and list them."
    )


def changed_since_scan(piece: Piece) -> InputError:
    return InputError(
        f"{piece.name} changed after it was examined. "
        "Start again in an empty output folder once it is final."
    )


def with_image(sample: Sample, data: bytes, as_png: bool) -> Sample:
    """The sample with a new image. If that was made a PNG, its field's name says so."""
    name = old = sample.image or ""
    if as_png and is_image_name(old):
        name = old[: old.rfind(".") + 1] + "png"
        if name != old and any(other.lower() == name for other in sample.fields.keys() - {old}):
            name = f"{old}.png"
    fields = {name if field == old else field: data for field, data in sample.fields.items()}
    return replace(sample, fields=fields | {name: data}, image=name)
