"""One sample as it is stored. Only its image and label are interpreted; the rest stays bytes."""

import hashlib
import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.sets.samples.labels import as_label, claims_in, claims_of, stated_label
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sources import (
    Entry,
    Label,
    Row,
    SourceLayout,
    Tags,
    escapes,
    is_hidden,
    printable,
    safe,
)


@dataclass(slots=True)
class Sample:
    key: str
    fields: dict[str, bytes] = field(default_factory=dict)
    image: str | None = None  # its field; None with no problem marks a stray file
    offset: int = 0  # of the image: a byte in the tar, or a position in the piece
    label: Label = None
    tags: Tags = ()  # in place of a label
    problem: str | None = None
    entries: tuple[Entry, ...] = ()  # its rows of any tables
    row: Row | None = None  # its other columns, in a Parquet, Arrow or NumPy file
    record: Any = None  # that row as it is stored
    path: str = ""  # that the row gives for its image
    # Set as it is written:
    position: int = 0  # in its piece, as samples.parquet has it
    standing: Literal["kept", "left out", "stray", "held out"] = "kept"
    old_label: Label = None  # if it was relabelled
    retouched: bool = False  # its image has other bytes
    supplied: "Sample | None" = None  # as it was read, if anything of it has changed

    @property
    def relabelled(self) -> bool:
        return self.old_label is not None

    def claim(self, labels: Tags, are_several: bool = False) -> None:
        if are_several or len(labels) > 1:
            self.tags = labels
        elif labels:
            (self.label,) = labels

    def read_row(self, layout: SourceLayout) -> None:
        if layout.columns is not None and self.row is not None:
            self.claim(claims_in(self.row, layout.columns, as_label), layout.columns.are_several)

    def read_label(self, setting: str | None) -> None:
        """From its fields."""
        self.claim(claims_of(stated_label(self.key, self.fields, setting)))

    @property
    def data(self) -> bytes:
        return self.fields[self.image or ""]


def loadable(key: str) -> str:
    """WebDataset ends a key at its first dot, and takes __name__/… for metadata."""
    if "." not in key and not key.startswith("__"):
        return key
    folder, slash, base = key.rpartition("/")
    return re.sub("^_(?=_[^/]*__/)", "%5F", folder + slash) + base.replace(".", "%2E")


def as_key(id: str) -> str:
    """The user's own id, as a key that is safe in any output."""
    is_plain = all(id.split("/")) and id.isprintable() and not (is_hidden(id) or escapes(id))
    return loadable(id if is_plain else safe(id))


def as_loaders_key(key: str) -> str:
    """The same for a shard's sample here and in WebDataset, however oddly it is named."""
    return printable(re.sub(r"\.[^/]*$", "", re.sub(r"^(\.?/)+", "", key)))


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
    return replace(sample, fields=fields | {name: data}, image=name, retouched=True)
