"""Arrays and torch Datasets as shards, so that they take the same path as everything else."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mendata_ray.data import tar
from mendata_ray.data.encoding import encode
from mendata_ray.data.sources import Role, Source
from mendata_ray.errors import InputError

SHARD_SAMPLES = 2500
_EXPECTED = (
    "Give paths, images of shape (n, height, width, channels) or (n, channels, height, width), "
    "a tuple (images, labels), or a Dataset of (image, label) pairs."
)


def stage(data: Any, role: Role, folder: Path) -> list[Source]:
    """Write shards under `folder`, named by their contents. Keys are `role-index`."""
    samples = enumerate(_pairs(data, role))
    sources: list[Source] = []
    while batch := _entries(itertools.islice(samples, SHARD_SAMPLES), role):
        fingerprint = hashlib.sha256(batch).hexdigest()[:16]
        path = folder / f"{fingerprint}.tar"
        path.write_bytes(batch + tar.END)
        name = f"<{role} in memory, part {len(sources)}>"
        sources.append(Source(role, str(path), name, len(batch), fingerprint))
    if not sources:
        raise InputError(f"The {role} set is empty. {_EXPECTED}")
    return sources


def _pairs(data: Any, role: Role) -> Iterator[tuple[Any, Any]]:
    if isinstance(data, tuple) and len(data) == 2 and not isinstance(data[0], tuple):
        images, labels = data
        if len(images) != len(labels):
            counts = f"{len(images)} images and {len(labels)} labels"
            raise InputError(f"The {role} set has {counts}. {_EXPECTED}")
        yield from zip(images, labels, strict=True)
        return
    if not hasattr(data, "__iter__") and not hasattr(data, "__len__"):
        raise InputError(f"The {role} set cannot be a {type(data).__name__}. {_EXPECTED}")
    items = data if hasattr(data, "__iter__") else (data[i] for i in range(len(data)))
    for item in items:
        if isinstance(item, dict) and "image" in item:
            yield item["image"], item.get("label")
        elif isinstance(item, tuple | list):
            yield item[0], item[1] if len(item) > 1 else None
        else:
            yield item, None


def _entries(samples: Iterable[tuple[int, tuple[Any, Any]]], role: Role) -> bytes:
    entries = []
    for index, (image, label) in samples:
        key = f"{role}-{index:08d}"
        try:
            entries.append(tar.entry(f"{key}.png", encode(_as_image(image))))
            if label is not None:
                text = label if isinstance(label, str) else str(_as_array(label).item())
                entries.append(tar.entry(f"{key}.cls", text.removesuffix(".0").encode()))
        except (TypeError, ValueError) as error:
            raise InputError(f"Sample {index} of the {role} set: {error}. {_EXPECTED}") from None
    return b"".join(entries)


def _as_array(value: Any) -> np.ndarray:
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def _as_image(image: Any) -> Image.Image:
    if isinstance(image, Image.Image):
        storable = image.mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")
        return image if storable else image.convert("RGB")
    pixels = _as_array(image)
    if pixels.ndim == 3:
        first, last = (size in (1, 3, 4) for size in pixels.shape[::2])
        # Where both would fit, each library's own habit decides.
        if first and (not last or hasattr(image, "detach")):
            pixels = pixels.transpose(1, 2, 0)
        pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels
    if pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,), (4,)) or not pixels.size:
        raise ValueError(f"shape {pixels.shape} is not an image")
    top = 1 if pixels.dtype.kind in "fb" else 255
    if not (pixels.min() >= 0 and pixels.max() <= top):
        raise ValueError(
            f"its values run from {pixels.min():g} to {pixels.max():g}, but floats must lie in "
            "[0, 1] and integers in [0, 255]; leave out any normalisation"
        )
    return Image.fromarray((pixels * (255 / top)).round().astype(np.uint8))
