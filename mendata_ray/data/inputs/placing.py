"""Where each source goes in the output, so that no two files get one name."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from mendata_ray.data.formats.archives import without_suffix
from mendata_ray.data.labels import Classes
from mendata_ray.data.sources import LabelTable, Source, portable, with_unique_stems


def placed(
    sources: Sequence[Source], format: str, listed: list[str]
) -> tuple[list[Source], list[str]]:
    """The sources, ready for this `output.format`, and warnings."""
    by_class = format == "folder" and not sources[0].layout.is_format_1
    sources = with_unique_stems(sources, Classes([], listed).name if by_class else None)
    if format == "parquet" and len({_signature(source) for source in sources}) == 1:
        keeps = sources[0].container == "parquet"
        return [replace(s, layout=replace(s.layout, keeps_schema=keeps)) for s in sources], []
    if format != "same":
        return sources, []
    # An archive of classes cannot take the reference in and stay what it was.
    open_to_more = ("shard", "folder", "Parquet file")
    untrusted = {_signature(s) for s in sources if s.role == "untrusted" and s.kind in open_to_more}
    apart = any(
        s.role == "reference" and s.path and _signature(s) not in untrusted for s in sources
    )
    names, ready = _Names(), {}
    for position, source in sorted(
        enumerate(sources), key=lambda pair: pair[1].role == "reference"
    ):
        ready[position] = names.place(
            source, "reference" if apart and source.role == "reference" else "data"
        )
    warning = (
        "The reference cannot join the untrusted set in its layout, so it is in the output's "
        "`reference` folder. Train on both, or choose another `output.format`."
    )
    return [ready[position] for position in range(len(sources))], [warning] * apart


def _signature(source: Source) -> Hashable:
    """Equal for sources that one loader can read."""
    layout = source.layout
    if source.container == "shards":
        return source.kind
    return source.kind, layout.labels, layout.origin, layout.tables, layout.schema


class _Names:
    def __init__(self) -> None:
        self._owners: dict[str, Hashable] = {}

    def place(self, source: Source, root: str) -> Source:
        if source.container == "folder":
            tables = tuple(self._table(table, root) for table in source.layout.tables)
            return replace(source, path=root, layout=replace(source.layout, tables=tables))
        if not source.path:
            return source
        parts = source.path.replace("\\", "/").split("/")
        path = "/".join(
            [root, *(part for part in parts if part.strip(".") and ":" not in part[-1])]
        )
        stem = without_suffix(path)
        return replace(source, path=self._free(stem, path[len(stem) :], source.url))

    def _table(self, table: LabelTable, root: str) -> LabelTable:
        """Equal tables of two folders become one."""
        stem, _, suffix = table.path.rpartition(".")
        return table._replace(
            path=self._free(f"{root}/{stem}", f".{suffix}", table)[len(root) + 1 :]
        )

    def _free(self, stem: str, suffix: str, owner: Hashable) -> str:
        path, copy = stem + suffix, 1
        while self._owners.setdefault(portable(path), owner) != owner:
            copy += 1
            path = f"{stem}~{copy}{suffix}"
        return path
