"""A Parquet file of metadata, beside the images that it describes."""

import io
from collections.abc import Mapping
from functools import cached_property

import pyarrow as pa
import pyarrow.parquet as pq

from mendata_ray.errors import InputError
from mendata_ray.sets.formats import parquet
from mendata_ray.sets.formats.archives import whole
from mendata_ray.sets.formats.compression import check_inflation
from mendata_ray.sets.samples.sources import Row
from mendata_ray.sets.tables.base import Dialect, Document, Edits

INFLATION = 1000  # repeated text packs far better than images do


class ParquetTable(Document):
    def __init__(self, raw: bytes, where: str, dialect: Dialect) -> None:
        try:
            file = pq.ParquetFile(pa.BufferReader(raw))
            with whole(where):
                check_inflation(sum(g.size for g in parquet.groups_of(file)), len(raw), INFLATION)
            self.table = file.read(use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{where} is damaged or is not Parquet ({error}). Fetch it again."
            ) from None

    @cached_property
    def sheets(self) -> Mapping[str, list[Row]]:  # type: ignore[override]
        return {"": [row for batch in self.table.to_batches() for row in parquet.rows_of(batch)]}

    def lengths(self) -> dict[str, int]:
        return {"": len(self.table)}

    def rendered(self, edits: Mapping[str, Edits]) -> bytes:
        parts, start = [], 0
        for number, cells in sorted(edits[""].cells.items()):
            parts += self.table[start:number].to_batches()
            if cells is not None:
                (row,) = self.table[number : number + 1].combine_chunks().to_batches()
                parts.append(parquet.with_cells(row, cells))
            start = number + 1
        buffer, parts = io.BytesIO(), parts + self.table[start:].to_batches()
        pq.write_table(pa.Table.from_batches(parts, self.table.schema), buffer)
        return buffer.getvalue()
