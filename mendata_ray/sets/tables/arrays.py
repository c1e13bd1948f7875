"""An .npz as a table: the arrays that have a row for each image are its columns."""

import base64
import io
import zipfile
from collections.abc import Mapping

import numpy as np

from mendata_ray.sets.formats import npz
from mendata_ray.sets.tables.base import Dialect, Document, Edits


class ArrayTable(Document):
    """The dialect has the columns of each sheet, by the name of its array of images.

    A retouched image comes as a PNG in base 64.
    """

    def __init__(self, raw: bytes, where: str, dialect: Dialect) -> None:
        self.archive, self.columns = zipfile.ZipFile(io.BytesIO(raw)), dialect["sheets"]
        self.sheets = {}  # the rows are read as samples, by the container

    def lengths(self) -> dict[str, int]:
        shapes = npz.shapes(self.archive)
        return {name: min(shapes[c].shape[0] for c in own) for name, own in self.columns.items()}

    def rendered(self, edits: Mapping[str, Edits]) -> bytes:
        sheets = {f"{c}.npy": (name, c) for name in edits for c in self.columns[name]}
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for old in self.archive.infolist():
                new = zipfile.ZipInfo(old.filename, old.date_time)
                new.compress_type = old.compress_type
                with archive.open(new, "w", force_zip64=True) as member:
                    if old.filename in sheets:
                        name, column = sheets[old.filename]
                        np.save(member, self._edited(column, edits[name], column == name))
                    else:
                        member.write(self.archive.read(old))
        return buffer.getvalue()

    def _edited(self, column: str, edits: Edits, holds_images: bool) -> np.ndarray:
        array = npz.load(self.archive, column)
        new = {at: cells[column] for at, cells in edits.cells.items() if cells and column in cells}
        if array.dtype.kind in "SU" and new:  # a longer name would be cut
            array = array.astype(np.result_type(array, np.array([*new.values()], array.dtype.kind)))
        for at, value in new.items():
            array[at] = npz.row_like(array[at], base64.b64decode(value)) if holds_images else value
        return np.delete(array, [at for at, cells in edits.cells.items() if cells is None], 0)
