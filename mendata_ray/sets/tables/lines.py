"""Tables with a row to a line, or to a few. Rows that are not edited keep their very bytes."""

import io
import json
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence

from mendata_ray.errors import InputError
from mendata_ray.sets.samples.sources import Row
from mendata_ray.sets.tables.base import Dialect, Document, Edits, Text


def lines_of(text: str) -> list[str]:
    """`str.splitlines` would also break at characters that a caption may hold."""
    return list(io.StringIO(text, newline=""))


class Lines(Document):
    def __init__(self, raw: bytes, where: str, dialect: Dialect) -> None:
        self.text, self.where, self.dialect = Text(raw, where), where, dialect
        self.lines = lines_of(self.text.content)
        ending = re.search("\r\n|\n|\r", self.text.content)
        self.newline = ending[0] if ending else "\n"
        found = self.rows()
        self.spans, self.sheets = [span for span, _ in found], {"": [row for _, row in found]}

    @abstractmethod
    def rows(self) -> list[tuple[range, Row]]:
        """Each row, with the lines that it fills."""

    @abstractmethod
    def changed(self, line: str, cells: Row) -> str: ...

    @abstractmethod
    def written(self, row: Row) -> str: ...

    def rendered(self, edits: Mapping[str, Edits]) -> bytes:
        own, lines = edits.get("", Edits()), list(self.lines)
        for number, cells in own.cells.items():
            span = self.spans[number]
            old = "".join(lines[span.start : span.stop])
            body = old.rstrip("\r\n")
            new = "" if cells is None else self.changed(body, cells) + old[len(body) :]
            lines[span.start : span.stop] = [new] + [""] * (len(span) - 1)
        change = len(own.added) - sum(cells is None for cells in own.cells.values())
        return self._with(lines, [self.written(row) + self.newline for row in own.added], change)

    def followed_by(self, other: "Lines") -> bytes:
        """With the rows of a table of the same shape."""
        start = other.spans[0].start if other.spans else len(other.lines)
        return self._with(self.lines, other.lines[start:], len(other.spans))

    def _with(self, lines: Sequence[str], more: Sequence[str], change: int) -> bytes:
        count = len(self.spans)
        if count and self.spans[0].start and lines[0].strip() == str(count):  # as CelebA begins
            lines = [lines[0].replace(str(count), str(count + change)), *lines[1:]]
        text = "".join(lines)
        if more and text and not text.endswith(("\n", "\r")):
            text += self.newline
        return self.text.encoded(text + "".join(more))


class JsonLines(Lines):
    def rows(self) -> list[tuple[range, Row]]:
        found = []
        for number, line in enumerate(self.lines):
            try:
                found += [(range(number, number + 1), {**json.loads(line)})] if line.strip() else []
            except (ValueError, TypeError, RecursionError):
                raise InputError(
                    f"{self.where}: line {number + 1} is not a JSON object. Repair it."
                ) from None
        return found

    def changed(self, line: str, cells: Row) -> str:
        return json.dumps(json.loads(line) | cells, ensure_ascii=line.isascii())

    def written(self, row: Row) -> str:
        return json.dumps(row)
