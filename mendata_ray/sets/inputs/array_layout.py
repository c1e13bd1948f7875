"""Which arrays of an .npz hold the images, and which belong to them."""

import re
from dataclasses import replace

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.sets.annotations.unexamined import MASK_WORDS
from mendata_ray.sets.formats import npz
from mendata_ray.sets.inputs import columns
from mendata_ray.sets.samples.sources import (
    Inputs,
    LabelColumns,
    Source,
    SourceLayout,
    Table,
    fingerprint_of,
    listed,
)
from mendata_ray.sets.samples.splits import choose_rows, choose_split, split_of
from mendata_ray.storage.doorway import Storage

_IMAGES = re.compile(r"(?<![a-z])(x|images?|imgs?|data|pixels)(?![a-z])")
_LABELS = re.compile(r"(?<![a-z])(y|labels?|targets?|class(es)?)(?![a-z])")


def sources_in(file: Source, storage: Storage, config: DataConfig, inputs: Inputs) -> list[Source]:
    """One for each array of images that is read."""

    def attempt() -> list[Source]:
        with npz.opened(file.url, file.name, storage, config) as archive:
            shapes = npz.shapes(archive)
            images = _image_arrays(shapes, file.name, config, inputs)
            sheets = {name: _rows_with(name, shapes, file.name) for name in images}
            small = (name for own in sheets.values() for name in own if len(shapes[name].shape) < 3)
            cells = {name: npz.load(archive, name).tolist() for name in small}
        table = Table(file.path, "", (), "", {"sheets": sheets}, url=file.url)
        return [
            replace(
                file,
                name=file.name if len(sheets) == 1 else f"{file.name}/{name}",
                fingerprint=fingerprint_of(file.fingerprint, name),
                layout=_layout(
                    table._replace(sheet=name, columns=tuple(own), image=name),
                    {column: cells[column] for column in own if column in cells},
                    file.name,
                    config,
                    inputs,
                ),
            )
            for name, own in sheets.items()
        ]

    return storage.retrying(file.name, attempt)


def _image_arrays(
    shapes: dict[str, npz.Shape], where: str, config: DataConfig, inputs: Inputs
) -> list[str]:
    names = [
        name
        for name, own in shapes.items()
        if len(own.shape) in (3, 4) and own.dtype.kind in "biuf"
    ]
    if not names:
        found = listed([f"{name} {own.shape}" for name, own in shapes.items()], 8) or "none"
        raise InputError(
            f"{where} has no array of images, of the shape (n, height, width) or with channels "
            f"too. Its arrays are {found}. Reshape them, and save them again."
        )
    if config.image not in names:
        kept = choose_split(names, config.split, where, inputs) or names
        plain = [name for name in names if name in kept and not MASK_WORDS.search(name.lower())]
        names = [name for name in plain if _IMAGES.search(name.lower())] or plain or sorted(kept)
        if len({split_of(name) for name in names}) == len(names) > 1:
            return names
    return [columns.image_column(names, config.image, where, inputs) or ""]


def _rows_with(images: str, shapes: dict[str, npz.Shape], where: str) -> list[str]:
    """The arrays that have a row for each of these images."""
    own = [
        name
        for name, (shape, _) in shapes.items()
        if shape[:1] == shapes[images].shape[:1] and split_of(name) in (None, split_of(images))
    ]
    if pickled := [name for name in own if shapes[name].dtype.hasobject]:
        raise InputError(
            f"{where}: the array `{pickled[0]}` holds Python objects, which are never unpickled. "
            "Save it again as numbers or text, with `array.astype(str)` for instance."
        )
    return own


def _layout(
    table: Table, cells: dict[str, list[object]], where: str, config: DataConfig, inputs: Inputs
) -> SourceLayout:
    others = [name for name in cells if name != config.label]
    split, kept = choose_rows(
        others, lambda name: set(map(str, cells[name])), config.split, where, inputs
    ) or ("split", None)
    likely = [name for name in cells if _LABELS.search(name.lower())] or [
        name for name in cells if name != split and columns.could_hold_classes(name, cells[name])
    ]
    label = columns.label_column(list(cells), config.label, where, inputs, likely=likely)
    labels: LabelColumns | None = None
    if label is not None:
        labels = columns.one_column(label, cells[label], config.classes or ())
    return SourceLayout(
        "column" if label else "none",
        f"the array `{label}`" if label else "nowhere",
        label,
        table.image,
        tables=(table,),
        columns=labels,
        split_column=split,
        splits=tuple(sorted(kept)) if kept else None,
    )
