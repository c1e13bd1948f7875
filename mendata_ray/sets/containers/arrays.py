"""An .npz, with an array of images. A worker holds its arrays whole, as NumPy does."""

from collections.abc import Iterator, Sequence

import numpy as np

from mendata_ray.config import DataConfig
from mendata_ray.images.decoding import BadSample
from mendata_ray.images.encoding import encode
from mendata_ray.sets.containers.base import Container
from mendata_ray.sets.formats import npz
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import Source, safe
from mendata_ray.storage.doorway import Storage


class Arrays(Container):
    """A sample's offset is its row, and its image is that row as a PNG."""

    def __init__(self, storage: Storage, config: DataConfig) -> None:
        super().__init__(storage, config)
        self._held: dict[str, dict[str, np.ndarray]] = {}  # of the last source, by its fingerprint

    def cuts(self, source: Source, target: int) -> list[int]:
        with npz.opened(source.url, source.name, self.storage, self.config) as archive:
            rows = npz.shapes(archive)[source.layout.image or ""].shape[0]
        step = max(1, rows * target // source.size)
        return list(range(step, rows, step))

    def samples(self, piece: Piece) -> Iterator[Sample]:
        arrays, layout = dict(self._arrays(piece.source)), piece.source.layout
        images = arrays.pop(name := layout.image or "")
        for number in range(len(images))[piece.start : piece.stop]:
            row = {column: npz.as_cell(array[number]) for column, array in arrays.items()}
            if layout.splits and str(row[layout.split_column]) not in layout.splits:
                continue
            key = f"{safe(name).replace('.', '_')}-{number:07d}"
            sample = Sample(key, {"png": b""}, "png", number, row=row, record=row)
            try:
                sample.fields["png"] = encode(npz.as_image(images[number]))
                sample.read_row(layout)
            except (BadSample, ValueError) as problem:
                sample.problem = str(problem)
            yield sample

    def images(self, piece: Piece, offsets: Sequence[int], sizes: Sequence[int]) -> Iterator[bytes]:
        images = self._arrays(piece.source)[piece.source.layout.image or ""]
        return (encode(npz.as_image(images[number])) for number in offsets)

    def _arrays(self, source: Source) -> dict[str, np.ndarray]:
        if source.fingerprint not in self._held:
            self._held.clear()
            with npz.opened(source.url, source.name, self.storage, self.config) as archive:
                names = source.layout.tables[0].columns
                self._held[source.fingerprint] = {name: npz.load(archive, name) for name in names}
        return self._held[source.fingerprint]
