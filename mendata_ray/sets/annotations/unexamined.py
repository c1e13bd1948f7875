"""What a sample holds besides its image and its claims, where that could reach the trainer.

A pickle runs as code. A cached latent, or a copy of the image in a record, is trained on in the
image's place.
"""

import base64
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mendata_ray.config import DataConfig
from mendata_ray.images.decoding import extension_of
from mendata_ray.sets.annotations.statements import Place, restated
from mendata_ray.sets.formats.parquet import stored_file
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import SourceLayout

MASK_WORDS = re.compile(
    r"(?<![a-z])(?:train|val|test)?(masks?|seg|segs|segm\w*|gt|gtfine|gtcoarse|ground[_ ]?truths?"
    r"|labels?|annot\w*|anno?|trimaps?|mattes?|alpha|manual|semantic|instances?|panoptic|depths?"
    r"|disparity)(?![a-z])"
)
_EXECUTED = re.compile(r"(.*\.)?(pkl|pickle|pyd|pth|pt)(\.gz)?")  # as WebDataset's decoder has it
_ARRAYS = ("npy", "npz", "pt", "safetensors")
# Fine-tuning scripts name their caches for a size or for the text encoder.
_CACHE = re.compile(r"latent|vae|_[0-9]+x[0-9]+(_\w+)?\.\w+$|(^|[._])te(_outputs)?\.\w+$")
_PICTURE_ARRAY = re.compile(rb"\x93NUMPY.*'\|u1'.*\([0-9]+, [0-9]+, 3\)", re.DOTALL)
_IN_BASE_64 = r"(?:iVBORw0KGgo|/9j/|\\/9j\\/|R0lGOD|UklGR|SUkqA|TU0AK)"
_EMBEDDED = re.compile(rf"(data:image/[\w+.-]+;base64,)?{_IN_BASE_64}[\w+/=\s]{{40,}}")
_MAY_EMBED = re.compile(_IN_BASE_64.encode())
_NAMES_A_COPY = re.compile("im(age|g)|thumb|preview|photo|picture|^(data|src)$|b(ase)?64")


def is_named(field: str, names: Iterable[str]) -> bool:
    return any(f".{field.lower()}".endswith(f".{name}") for name in names)


def may_execute(field: str) -> bool:
    return bool(_EXECUTED.fullmatch(field.lower()))


def undecided(fields: Iterable[str], config: DataConfig) -> list[str]:
    return [
        field for field in fields if not is_named(field, config.keep_fields + config.drop_fields)
    ]


def is_unwanted(name: str, data: bytes, config: DataConfig) -> bool:
    """Whether this field or file is a trainer's cache, or the user has said to drop it."""
    if is_named(name, config.keep_fields):
        return False
    if is_named(name, [*config.drop_fields, "cache"]):
        return True
    holds_pixels = b"latents" in data[:4096] + data[-4096:] or _PICTURE_ARRAY.match(data[:128])
    return is_named(name, _ARRAYS) and bool(holds_pixels or _CACHE.search(name.lower()))


def without_unwanted(sample: Sample, config: DataConfig) -> Sample:
    fields = {
        name: data
        for name, data in sample.fields.items()
        if name in (sample.image, "cls") or not is_unwanted(name, data, config)
    }
    return sample if len(fields) == len(sample.fields) else replace(sample, fields=fields)


def has_other_pictures(sample: Sample) -> bool:
    """Besides masks. They may bear a mark that is taken out of the image."""
    cells = ((name, stored_file(cell)[0]) for name, cell in (sample.row or {}).items())
    others = [*cells, *(item for item in sample.fields.items() if item[0] != sample.image)]
    return any(
        isinstance(data, bytes) and extension_of(data) and not MASK_WORDS.search(name.lower())
        for name, data in others
    )


def with_true_copies(sample: Sample, layout: SourceLayout) -> Sample:
    """Each copy of the image in its records, such as LabelMe's, is the image that is handed on."""

    def visit(place: Place, value: Any) -> Any:
        name, found = place.name.lower(), isinstance(value, str) and _EMBEDDED.fullmatch(value)
        if not found or not _NAMES_A_COPY.search(name) or MASK_WORDS.search(name):
            return value
        copy = (found[1] or "") + base64.b64encode(sample.data).decode()
        return value if copy == value else copy

    fields = (data for name, data in sample.fields.items() if name != sample.image)
    rows = (sample.row or {}, *(entry.row for entry in sample.entries))
    texts = [*fields, *(ascii(row).encode() for row in rows if row)]
    return restated(sample, layout, visit) if any(map(_MAY_EMBED.search, texts)) else sample
