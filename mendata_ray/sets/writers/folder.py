"""Loose files, in a folder for each class."""

from collections.abc import Iterator

from mendata_ray.images.decoding import is_image_name
from mendata_ray.manifest import Record
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import File, safe
from mendata_ray.sets.writers.base import Destination, fields_with_rows
from mendata_ray.sets.writers.shards import Members, named

MASKS = "masks"


def write(destination: Destination, piece: Piece, samples: Iterator[Sample]) -> list[Record]:
    records = []
    for sample in samples:
        folder = "" if sample.label is None else f"{destination.classes.folder(sample.label)}/"
        fields = fields_with_rows(sample, piece)
        if piece.files:
            file = piece.files[sample.offset]
            files = as_files(folder + within_class(file, sample, piece), file, sample, fields)
        else:
            # Keys may repeat, and neither they nor labels can be trusted as paths.
            stem = f"{folder}{piece.index:06d}-{sample.position:07d}-{safe(sample.key)}"
            image = sample.image or ""
            files = [
                (f"{stem}.{safe(name)}", data) for name, data in ({image: b""} | fields).items()
            ]
        # A loader of class folders would take a mask for a sample.
        masks = [file for file in files[1:] if is_image_name(file[0])]
        records += put(destination, "data", [file for file in files if file not in masks])
        records += [destination.put(f"{MASKS}/{path}", data) for path, data in masks]
    return records


def within_class(file: File, sample: Sample, piece: Piece) -> str:
    """Its path under its class's folder. In a new class, its own name may be taken."""
    stem = file.stem.split("/", file.depth)[-1]
    if not sample.relabelled:
        return stem
    name = stem.rpartition("/")[2]
    return f"{name}~{piece.index}-{sample.position}" if file.has_namesake else name


def as_files(stem: str, file: File, sample: Sample, fields: dict[str, bytes]) -> Members:
    """The image comes first, with its extension spelled as it was."""
    suffix, image = file.path.rpartition(".")[2], sample.image or ""
    others = {name: data for name, data in fields.items() if name != image}
    return named(stem, {suffix if suffix.lower() == image else image: sample.data} | others)


def put(destination: Destination, root: str, files: Members) -> list[Record]:
    return [
        destination.put(f"{root}/{path}", data, samples=int(place == 0))
        for place, (path, data) in enumerate(files)
    ]
