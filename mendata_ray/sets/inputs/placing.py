"""Where each source, and each file that came with it, goes in the output."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

from mendata_ray.sets import tables
from mendata_ray.sets.formats.archives import without_suffix
from mendata_ray.sets.samples.compact import kept_like, repeated_hashes
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.sources import (
    BESIDE,
    File,
    Route,
    Source,
    Table,
    portable,
    route_to,
    with_mark,
    with_unique_stems,
)
from mendata_ray.sets.tables.lines import Lines
from mendata_ray.sets.writers.carrying import Carried


@dataclass
class Placed:
    sources: list[Source]
    carried: list[Carried] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def placed(
    sources: Sequence[Source], beside: Sequence[Source], format: str, listed: list[str]
) -> Placed:
    """The sources, ready for this `output.format`, so that no two files get one name."""
    sources = _with_namesakes(
        with_unique_stems(sources, Classes([], listed).name if format == "folder" else None)
    )
    if format == "same":
        return _as_they_came(sources, beside)
    keeps = format == "parquet" and len(set(map(_signature, sources))) == 1
    keeps &= sources[0].container in ("parquet", "arrow") and not sources[0].partition
    return Placed(
        [replace(s, layout=replace(s.layout, keeps_schema=keeps), others=()) for s in sources]
    )


def _with_namesakes(sources: Sequence[Source]) -> list[Source]:
    def name(file: File) -> str:
        return portable(file.path.rpartition("/")[2].rpartition(".")[0])

    def names() -> Iterator[str]:
        return (name(file) for source in sources for file in source.files)

    def marked(file: File) -> File:
        return file._replace(has_namesake=True) if uses[name(file)] > 1 else file

    if not (doubtful := repeated_hashes(names())):
        return list(sources)
    uses = Counter(own for own in names() if hash(own) in doubtful)
    return [replace(s, files=kept_like(s.files, map(marked, s.files))) for s in sources]


def _as_they_came(sources: Sequence[Source], beside: Sequence[Source]) -> Placed:
    # An archive of classes cannot take the reference in and stay what it was.
    open_to_more = ("shard", "folder", "Parquet file")
    untrusted = {_signature(s) for s in sources if s.role == "untrusted" and s.kind in open_to_more}
    apart = any(
        s.role == "reference" and s.path and _signature(s) not in untrusted for s in sources
    )
    roots = {"untrusted": "data", "reference": "reference" if apart else "data"}
    names = _Names({source.url: source for source in beside}, is_alone=len(sources) == 1)
    # The untrusted set comes first, so that it is the one that keeps its names.
    order = sorted(range(len(sources)), key=lambda at: sources[at].role == "reference")
    ready = {at: names.place(sources[at], roots[sources[at].role]) for at in order}
    for file in sorted(names.beside.values(), key=lambda source: source.role == "reference"):
        names.carry_alone(file, roots[file.role])
    warning = (
        "The reference cannot join the untrusted set in its layout, so it is in the output's "
        "`reference` folder. Train on both, or choose another `output.format`."
    )
    return Placed(
        [ready[at] for at in range(len(sources))], names.carried, [warning] if apart else []
    )


def _signature(source: Source) -> Hashable:
    """Equal for sources that one loader can read."""
    layout = source.layout
    if source.container == "shards":
        return source.kind
    shapes = tuple(_shape(table, source) for table in layout.tables)
    return source.kind, layout.labels, layout.origin, shapes, layout.schema, tuple(source.partition)


def _shape(table: Table, source: Source) -> Hashable:
    """Equal for tables of which one can follow the other. Ids would clash."""
    if table.by_id or not issubclass(tables.format_of(table.path), Lines):
        return source.url, table.path
    return table.path, table.columns, table.image, table.dialect.get("delimiter")


class _Names:
    def __init__(self, beside: dict[str, Source], is_alone: bool) -> None:
        self.beside, self.is_alone = beside, is_alone  # by URL, until they are carried
        self.carried: list[Carried] = []
        self._owners: dict[str, Hashable] = {}
        self._routes: dict[str, Route] = {}  # of tables that lie outside their sources, by URL

    def place(self, source: Source, root: str) -> Source:
        if not source.path:  # it came from memory
            return source
        is_folder, bare = source.container == "folder", replace(source, files=(), others=())
        path = root if is_folder else self._free(_under(root, source.path), source.url)
        source = replace(source, path=path)
        if is_folder and not self.is_alone:
            source = replace(source, files=tuple(self._marked(f, source) for f in source.files))
        listings = [
            t._replace(origin=t.checksum or t.path)
            if t.url
            else t._replace(origin=source.fingerprint)
            for t in source.layout.tables
        ]
        own = {table.path: table for table in listings if not table.url}
        origin = replace(bare, container="packed", inner=None) if source.inner else bare
        routes = {}
        for file in source.others:
            table = own.get(file.path)
            owner = source.url if table is None else _shape(table, source)
            routes[file.path] = self._route(source, file.path, owner, table)
            self.carried.append(Carried(origin, file, routes[file.path], table))
        placed_tables = tuple(
            t._replace(route=self._outside(t, source, root) if t.url else routes[t.path])
            for t in listings
        )
        return replace(source, layout=replace(source.layout, tables=placed_tables), others=())

    def carry_alone(self, source: Source, root: str, table: Table | None = None) -> Route:
        route = ((self._free(_under(root, source.path), source.url), _kind(table)),)
        self.carried.append(Carried(source, File(source.path, source.size), route, table))
        return route

    def _outside(self, table: Table, source: Source, root: str) -> Route:
        """It stays where it lay beside its source, or else goes into it."""
        if table.url not in self._routes:
            alone = Source(source.role, table.url, table.path, 0, source.fingerprint, (), BESIDE)
            if table.url in self.beside:
                self._routes[table.url] = self.carry_alone(self.beside.pop(table.url), root, table)
            else:
                route = self._route(source, table.path, _shape(table, source), table)
                route = ((source.path, "table"),) if table.url == source.url else route
                self.carried.append(Carried(alone, File(table.path, 0), route, table))
                self._routes[table.url] = route
        return self._routes[table.url]

    def _route(self, source: Source, path: str, owner: Hashable, table: Table | None) -> Route:
        if source.container == "folder":
            return ((self._free(f"{source.path}/{path}", owner), _kind(table)),)
        return (route_to(source)[0], (path, _kind(table)))

    def _marked(self, image: File, source: Source) -> File:
        """A table may name it without its extension, so that must not be all that sets it apart."""
        own = [file.path for file in (image, *image.sides) if not file.is_shared]
        for mark in _marks():
            paths = [with_mark(path, image, mark) for path in own]
            wanted = [
                portable(f"{source.path}/{p}") for p in (*paths, paths[0].rpartition(".")[0] + ".")
            ]
            if all(self._owners.get(path, source.url) == source.url for path in wanted):
                break
        self._owners |= dict.fromkeys(wanted, source.url)
        return image._replace(mark=mark)

    def _free(self, path: str, owner: Hashable) -> str:
        stem = without_suffix(path)
        if stem == path and "." in path.rpartition("/")[2][1:]:
            stem = path.rpartition(".")[0]
        paths = (stem + mark + path[len(stem) :] for mark in _marks())
        return next(p for p in paths if self._owners.setdefault(portable(p), owner) == owner)


def _marks() -> Iterator[str]:
    yield ""
    yield from (f"~{copy}" for copy in count(2))


def _kind(table: Table | None) -> str:
    return "file" if table is None else "table"


def _under(root: str, path: str) -> str:
    parts = path.replace("\\", "/").split("/")
    return "/".join([root, *(part for part in parts if part.strip(".") and ":" not in part[-1])])
