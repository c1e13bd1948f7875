"""Parts of an output file that several pieces share."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any, NotRequired, TypeVar

from mendata_ray.manifest import Record
from mendata_ray.sets.samples.sources import Route, Table, fingerprint_of
from mendata_ray.sets.writers import shards
from mendata_ray.sets.writers.base import Destination
from mendata_ray.sets.writers.shards import Members

T = TypeVar("T")
FOLDER = "state/parts"


class Part(Record):
    route: Route
    items: NotRequired[int]  # its files or rows
    # Of a table, as it came or as edits to it:
    table: NotRequired[str]  # tells apart the tables that are merged into one file
    dialect: NotRequired[Any]  # only if this is the table itself


@dataclass
class Parts:
    """Of one piece, or of one load of carried files. Those of an archive are plain tars."""

    destination: Destination
    name: str
    count: int = 0

    def stream(
        self,
        route: Route,
        samples: Iterator[T],
        fill: Callable[[IO[bytes], Iterator[T]], int],
        items: Callable[[], int],
    ) -> list[Record]:
        """`items` says, once it is filled, how many files or rows it should have."""
        records = self.destination.stream(self._path(), samples, fill)
        return [Part(**record, route=route, items=items()) for record in records]

    def archive(
        self, route: Route, samples: Iterator[Members], strays: Callable[[], int]
    ) -> list[Record]:
        sizes = []

        def counted() -> Iterator[Members]:
            for members in samples:
                sizes.append(len(members))
                yield members

        return self.stream(
            route,
            counted(),
            lambda file, own: shards.fill(file, own) - strays(),
            lambda: sum(sizes),
        )

    def table(self, table: Table, fill: Callable[[IO[bytes], Any], int]) -> Record:
        (record,) = self.destination.stream(self._path(), iter([table]), fill)
        return Part(**record, route=table.route, table=_id(table), dialect=table.dialect)

    def edits(self, table: Table, data: bytes, samples: int = 0) -> Record:
        record = self.destination.put(self._path(), data, samples)
        return Part(**record, route=table.route, table=_id(table))

    def _path(self) -> str:
        self.count += 1
        return f"{FOLDER}/{self.name}-{self.count}"


def _id(table: Table) -> str:
    return fingerprint_of(table.path, table.origin)


def by_file(parts: Iterable[Part], depth: int = 0) -> list[list[Part]]:
    files = defaultdict(list)
    for part in parts:
        files[part["route"][depth][0]].append(part)
    return list(files.values())
