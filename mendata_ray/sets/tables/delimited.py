"""CSV and TSV files, and `PATH LABEL` lists, as people and spreadsheets save them."""

import csv
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import EXTENSIONS, is_image_name
from mendata_ray.sets.samples.sources import Row
from mendata_ray.sets.tables.base import TRIED, Dialect, Knows, Text
from mendata_ray.sets.tables.lines import Lines, lines_of

Records = list[tuple[range, list[str]]]  # each row that is not empty: its lines, and its cells
TITLE_ROWS = 20  # the most that may stand above a header
_SPACE = " "
_HEADING = re.compile(r"(image|img|file|photo|label|class|path|name|id)s?([_ ]?[a-z]+)?", re.I)
_WORD = re.compile(r'"[^"]*"|\S+')
_PATH = re.compile(rf'"[^"]*"|\S.*?\.(?:{"|".join(EXTENSIONS)})(?=\s|$)|\S+', re.IGNORECASE)


class Delimited(Lines):
    """The dialect has the `delimiter`, the `columns`, and the line at which the rows `start`.

    With `quoted`, a cell may be in quotes. Where spaces divide the cells, `path_first` lets the
    path have spaces of its own, and `rest_is_one` makes all that follows it one cell.
    """

    @classmethod
    def sniff(cls, raw: bytes, where: str, knows: Knows) -> Dialect | None:
        def lists_an_image(cells: Sequence[str]) -> bool:
            return any(is_image_name(cell) or knows(cell) for cell in cells)

        lines = lines_of(Text(raw, where).content)
        dialect = _likeliest(lines[:TRIED], knows)
        records, dialect = _with_quotes_or_without(lines, where, dialect, lists_an_image)
        first = next((i for i, (_, row) in enumerate(records) if lists_an_image(row)), None)
        if first is None:
            return None
        is_prose = 2 * sum(lists_an_image(row) for _, row in records[:TRIED]) < len(records[:TRIED])
        if is_prose and not where.lower().endswith((".csv", ".tsv")):
            return None
        if dialect["delimiter"] == _SPACE and _has_free_text(records[first:], dialect):
            dialect = {**dialect, "rest_is_one": True}
            records = _records(lines, dialect)
        return {**dialect, **_heading(records, first, where, dialect, knows)}

    def rows(self) -> list[tuple[range, Row]]:
        named = [(at, name) for at, name in enumerate(self.dialect["columns"]) if name is not None]
        return [
            (span, {name: cells[at] if at < len(cells) else "" for at, name in named})
            for span, cells in _records(self.lines, self.dialect, self.dialect["start"])
        ]

    def changed(self, line: str, cells: Row) -> str:
        places = {self.dialect["columns"].index(name): new for name, new in cells.items()}
        line += self.dialect["delimiter"] * (max(places) + 1 - len(_spans(line, self.dialect)))
        spans = _spans(line, self.dialect)
        for at in sorted(places, reverse=True):
            start, stop = spans[at] if at < len(spans) else (len(line), len(line))
            old = line[start:stop]
            start, stop = stop - len(old.lstrip()), start + len(old.rstrip())
            new = self._cell(places[at], old.lstrip().startswith('"'))
            line = line[: min(start, stop)] + new + line[stop:]
        return line

    def written(self, row: Row) -> str:
        cells = (self._cell(row.get(name, "")) for name in self.dialect["columns"])
        return str(self.dialect["delimiter"]).join(cells)

    def _cell(self, value: Any, was_quoted: bool = False) -> str:
        text, delimiter = str(value), self.dialect["delimiter"]
        needs_quotes = delimiter != _SPACE and not {delimiter, '"', "\n", "\r"}.isdisjoint(text)
        if self.dialect["quoted"] and (was_quoted or needs_quotes):
            return '"' + text.replace('"', '""') + '"'
        return text


def _spans(line: str, dialect: Dialect) -> list[tuple[int, int]]:
    """Where each cell stands, with its quotes."""
    if dialect["delimiter"] != _SPACE:
        delimiter = re.escape(dialect["delimiter"])
        quoted = r'(?: *"(?:[^"]|"")*")?' if dialect["quoted"] else ""
        return [m.span(1) for m in re.finditer(f"(?:^|{delimiter})({quoted}[^{delimiter}]*)", line)]
    if not dialect["path_first"] or (path := _PATH.search(line)) is None:
        return [word.span() for word in _WORD.finditer(line)]
    rest = [word.span() for word in _WORD.finditer(line, path.end())]
    return [
        path.span(),
        *([(rest[0][0], rest[-1][1])] if rest and dialect["rest_is_one"] else rest),
    ]


@contextmanager
def _long_cells() -> Iterator[None]:
    """A run-length mask is far longer than the 128 KiB that Python allows by default."""
    before = csv.field_size_limit(min(sys.maxsize, 2**31 - 1))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _records(
    lines: Sequence[str], dialect: Dialect, start: int = 0, strict: bool = False
) -> Records:
    records = []
    if dialect["delimiter"] == _SPACE:
        for number, line in enumerate(lines[start:], start):
            cells = [line[slice(*span)].strip('"') for span in _spans(line, dialect)]
            records.append((range(number, number + 1), cells))
    else:
        reader = csv.reader(
            lines[start:],
            delimiter=dialect["delimiter"],
            quoting=csv.QUOTE_MINIMAL if dialect["quoted"] else csv.QUOTE_NONE,
            skipinitialspace=True,
            strict=strict,
        )
        with _long_cells():
            first = start
            for cells in reader:
                records.append((range(first, start + reader.line_num), [c.strip() for c in cells]))
                first = start + reader.line_num
    return [(span, cells) for span, cells in records if any(cells)]


def _likeliest(lines: Sequence[str], knows: Knows) -> Dialect:
    """The dialect that sets the most image names apart in cells of their own."""

    def merit(dialect: Dialect) -> tuple[int, ...]:
        rows = [cells for _, cells in _records(lines, dialect)]
        named = [cells for cells in rows if any(is_image_name(c) or knows(c) for c in cells)]
        is_space = dialect["delimiter"] == _SPACE
        divided = sum(len(cells) > 1 for cells in named or rows)
        known = sum(any(map(knows, cells)) for cells in named)
        # A space also divides captions, so it is taken only where no other delimiter does well.
        is_sound = not is_space and 2 * divided > len(named or rows)
        return (
            is_sound and 2 * len(named) > len(rows),
            known,
            len(named),
            is_sound,
            divided,
            -len(set(map(len, rows))),
        )

    dialects: list[Dialect] = [{"delimiter": one, "quoted": True} for one in ",;\t|"]
    dialects += [
        {"delimiter": _SPACE, "quoted": True, "path_first": first, "rest_is_one": False}
        for first in (True, False)
    ]
    return max(dialects, key=merit)


def _with_quotes_or_without(
    lines: Sequence[str], where: str, dialect: Dialect, lists_an_image: Knows
) -> tuple[Records, Dialect]:
    """Most TSV files quote nothing. Read as if they did, a caption's `"` would swallow rows."""
    quoted, failure = None, None
    try:
        quoted = _records(lines, dialect, strict=True)
    except csv.Error as error:
        failure = error
    if quoted is None or any(len(span) > 1 for span, _ in quoted):
        plain = {**dialect, "quoted": False}
        with suppress(csv.Error):
            records = _records(lines, plain)
            named = [cells for _, cells in records if lists_an_image(cells)]
            before = sum(lists_an_image(cells) for _, cells in quoted or ())
            if len(set(map(len, named))) == 1 and len(named) > max(before, len(records) / 2):
                return records, plain
    if quoted is None:
        raise InputError(
            f"{where} cannot be read as CSV ({failure}). A quotation mark is out of place: put "
            'that cell in quotes, and double each `"` inside it.'
        )
    return quoted, dialect


def _has_free_text(records: Records, dialect: Dialect) -> bool:
    """Whether what follows the path is a name of several words or a list of tags, not columns."""
    widths = {len(cells) for _, cells in records}
    has_number = any(re.fullmatch(r"[-+.\d]+", cell) for cell in records[0][1][1:])
    return bool(dialect["path_first"]) and (len(widths) > 1 or not has_number)


def _heading(records: Records, first: int, where: str, dialect: Dialect, knows: Knows) -> Dialect:
    """A title may stand above the header, and there may be no header at all."""
    example = records[first][1]
    at = next(at for at, cell in enumerate(example) if is_image_name(cell) or knows(cell))

    def is_like_it(cells: Sequence[str]) -> bool:
        """A row for an image that is not there, known only by an id."""
        cell, model = cells[at] if at < len(cells) else "", example[at]
        alike = len(cell) == len(model) or (cell + model).isdigit()
        return len(cells) == len(example) and alike and any(map(str.isdigit, cell))

    while first and is_like_it(records[first - 1][1]):
        first -= 1
    above = [i for i in range(min(first, TITLE_ROWS)) if sum(map(bool, records[i][1])) > 1]
    if dialect["delimiter"] == _SPACE:
        # Of several lines of comment, only the first could name the columns.
        above = [i for i in above if not (i and records[i][1][0].startswith("#"))]
        if first - 1 in above and at == 0 and len(records[first - 1][1]) == len(example) - 1:
            span, cells = records[first - 1]  # R and CelebA give the first column no name
            records = [*records[: first - 1], (span, ["", *cells]), *records[first:]]
        above = [i for i in above if len(records[i][1]) == len(example)]
    header: list[str] = []
    start = records[first][0].start
    if above:
        # Between the header and the first image that is there, rows may list some that are not.
        worded = [i for i in above if any(map(_HEADING.fullmatch, records[i][1]))]
        widest = max(above, key=lambda i: sum(map(bool, records[i][1])))
        chosen = worded[-1] if worded and len(records[worded[-1]][1]) >= len(example) else widest
        header, first, start = records[chosen][1], chosen + 1, records[chosen][0].stop
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{where} has two columns called `{repeated[0]}`. Rename one.")
    filled: set[int] = set()
    for span, cells in records[first:]:
        if header and any(cells[len(header) :]):
            raise InputError(
                f"{where}: line {span.stop} has more cells than the header. Put quotes around any "
                f"that holds a {dialect['delimiter']!r}."
            )
        filled.update(place for place, cell in enumerate(cells) if cell)
    if not header:
        return {"start": start, "columns": [str(n + 1) for n in range(max(filled) + 1)]}
    # pandas leaves the first name empty. A column with neither a name nor cells is none.
    columns = [
        name if name or not place else f"column {place + 1}" if place in filled else None
        for place, name in enumerate(header)
    ]
    return {"start": start, "columns": columns}
