"""What a piece's samples change in the tables that list them, and making those changes."""

import base64
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mendata_ray.sets import tables
from mendata_ray.sets.annotations.relabelling import CannotRelabel, Relabelling
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import Entry, Row, Table
from mendata_ray.sets.tables.base import Dialect, Edits
from mendata_ray.sets.tables.lines import Lines
from mendata_ray.sets.tables.matching import Matcher
from mendata_ray.sets.writers.base import Destination, lost


class PieceEdits:
    def __init__(self, destination: Destination, piece: Piece) -> None:
        self.destination, self.piece, self.tables = destination, piece, piece.source.layout.tables
        self.edits: dict[int, Edits] = defaultdict(Edits)  # by table

    def note(self, before: Sequence[Entry], sample: Sample) -> None:
        """`before` are its rows as they were read."""
        for old, new in zip(before, sample.entries, strict=True):
            cells = self.edits[old.table].cells
            if sample.standing != "kept":
                cells[old.number] = None
            elif (other := self._sibling(self.tables[old.table], sample)) is not None:
                cells[old.number] = None
                self.edits[other].added.append(new.row)
            elif changed := changes(old.row, new.row):
                cells[old.number] = changed

    def _sibling(self, table: Table, sample: Sample) -> int | None:
        """The table of its new class, if each class has its own."""
        name = self.destination.classes.name
        for at, other in enumerate(self.tables) if table.family and sample.relabelled else ():
            if other.family == table.family and name(other.only_class) == name(sample.label):
                return at
        return None

    def note_row(self, sample: Sample) -> None:
        """Of an .npz, which is its own table."""
        cells: Row | None = None
        if sample.standing == "kept":
            cells = changes(sample.record or {}, sample.row or {})
            if sample.retouched:
                cells[self.tables[0].image] = base64.b64encode(sample.data).decode()
        if cells != {}:
            self.edits[0].cells[sample.offset] = cells

    def note_by_key(self, changed: Sequence[Sample]) -> None:
        """Of a shard. The table beside it is read only now, since most shards have no change."""
        table, storage, classes = self.tables[0], self.destination.storage, self.destination.classes
        document = tables.format_of(table.path)(storage.read(table.url), table.path, table.dialect)
        samples = {f"{sample.key}.{sample.image}": sample for sample in changed}
        matcher = Matcher(samples)
        for number, row in enumerate(document.sheets[table.sheet]):
            for sample in map(samples.__getitem__, matcher.find(row.get(table.image), "")[:1]):
                entries = (Entry(0, number, row),)
                listing = Sample(sample.key, label=sample.old_label, entries=entries)
                listing.standing = sample.standing
                if sample.relabelled:
                    old, new = classes.name(sample.old_label), classes.name(sample.label)
                    change = Relabelling(old, new, classes, self.piece, sample.key, {})
                    try:
                        listing = change.in_records(listing)
                    except CannotRelabel:  # no row is better than one with the old label
                        listing.standing = "left out"
                self.note(entries, listing)

    def stored(self) -> Iterator[tuple[Table, bytes]]:
        for at, edits in self.edits.items():
            if edits.cells or edits.added:
                stored = [self.tables[at].sheet, list(edits.cells.items()), edits.added]
                yield self.tables[at], json.dumps(stored, default=str).encode()


def changes(old: Row, new: Row) -> Row:
    return {k: cell for k, cell in new.items() if cell is not old[k] and cell != old[k]}


def edited(raw: bytes, path: str, dialect: Dialect, stored: Iterable[bytes]) -> bytes:
    """The table with the pieces' edits. It is read back, to see that no other row is gone."""
    edits: dict[str, Edits] = defaultdict(Edits)
    for sheet, cells, added in map(json.loads, stored):
        edits[sheet].cells |= dict(cells)
        edits[sheet].added += added
    if not edits:
        return raw
    document = tables.format_of(path)(raw, path, dialect)
    expected: dict[str, Any] = document.lengths()
    for sheet, own in edits.items():
        expected[sheet] += len(own.added) - sum(cells is None for cells in own.cells.values())
    new = document.rendered(edits)
    if (found := type(document)(new, path, dialect).lengths()) != expected:
        raise lost(
            f"{path} would have {sum(found.values()):,} rows, not {sum(expected.values()):,}"
        )
    return new


def merged(path: str, versions: Sequence[tuple[bytes, Dialect]]) -> bytes:
    """Tables of one shape, from several folders, as one."""
    (raw, dialect), kind = versions[0], tables.format_of(path)
    for other in versions[1:]:
        first, second = kind(raw, path, dialect), kind(other[0], path, other[1])
        assert isinstance(first, Lines) and isinstance(second, Lines)
        raw = first.followed_by(second)
    return raw
