"""The table that img2dataset writes beside each shard, with a row for each of its samples."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.sets.formats.archives import without_suffix
from mendata_ray.sets.inputs import columns, peeking
from mendata_ray.sets.inputs.trees import linking
from mendata_ray.sets.samples.sources import LabelColumns, Source, Table
from mendata_ray.sets.tables import is_table_name
from mendata_ray.sets.tables.matching import Matcher
from mendata_ray.storage.doorway import Storage


def with_listings(
    sources: Sequence[Source], beside: Sequence[Source], storage: Storage, config: DataConfig
) -> list[Source]:
    """Each shard with the table of its own name. They are all taken to be like the first."""
    files = {s.path.rpartition(".")[0]: s for s in beside if is_table_name(s.path)}
    own = {s.url: files.get(without_suffix(s.path)) for s in sources if s.kind == "shard"}
    first = next((source for source in sources if own.get(source.url)), None)
    if first is None or (model := _table(first, own[first.url] or first, storage, config)) is None:
        return list(sources)
    return [
        replace(s, layout=replace(s.layout, tables=(model._replace(path=f.path, url=f.url),)))
        if (f := own.get(s.url))
        else s
        for s in sources
    ]


def _table(shard: Source, file: Source, storage: Storage, config: DataConfig) -> Table | None:
    matcher = Matcher(filter(is_image_name, peeking.glimpse(shard, storage, config)))
    if file.size <= config.max_member_mb * 2**20:
        with suppress(InputError):  # then it is copied like any other file
            for sheet in linking.sheets_in(file.path, storage.read(file.url), file.name, matcher):
                rows = [row for row in sheet.rows if any(matcher.find(c, "") for c in row.values())]
                if found := linking.naming_column(sheet._replace(rows=rows), matcher):
                    label = columns.usual_label(sheet.table.columns)
                    labels = None if label is None else LabelColumns((label,))
                    return sheet.table._replace(image=found[0], checksum="", labels=labels)
    return None
