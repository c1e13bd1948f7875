"""Finding and reading the tables among a tree's files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.redaction import redact
from mendata_ray.sets.inputs.columns import image_column
from mendata_ray.sets.inputs.listing import Tree
from mendata_ray.sets.inputs.trees import linking
from mendata_ray.sets.inputs.trees.linking import Linked
from mendata_ray.sets.inputs.trees.tabled import Effort, LabelChoice, Tabled, held_out_by
from mendata_ray.sets.samples.sources import CLASSES_FILE, File, Inputs, escapes, listed
from mendata_ray.sets.samples.splits import split_of
from mendata_ray.sets.tables import FORMATS, is_table_name
from mendata_ray.sets.tables.base import is_garbled
from mendata_ray.sets.tables.matching import Matcher
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute

TABLE = re.compile(rf"(.+\.(?:{'|'.join(FORMATS)}))(?:\.(.+))?", re.IGNORECASE)  # and its column


@dataclass
class Tables:
    tree: Tree
    config: DataConfig
    storage: Storage
    inputs: Inputs
    beside: Sequence[str] = ()  # the URLs of tables that lie beside its archive
    linked: list[Linked] = field(default_factory=list)
    failures: dict[str, InputError] = field(default_factory=dict)  # of tables that list images
    outside: bytes = b""  # the tables that list its images, and lie elsewhere

    def link(
        self, loose: Sequence[File], images: Sequence[str], held_out: Sequence[str]
    ) -> set[str]:
        """Returns the images that the tables hold out. Those in `held_out` folders are already."""
        files = [f for f in loose if is_table_name(f.path) and not escapes(f.path)]
        files = [file for file in files if file.path.rpartition("/")[2] != CLASSES_FILE]
        outside = self._outside()
        if not files and outside is None and not self.beside:
            return set()
        matcher, sheets = Matcher(images, lenient=True), list[linking.Sheet]()
        for file in files:
            raw, where = b"", f"{self.tree.name}/{file.path}"
            try:
                raw = self.tree.read_at_most(file, self.config.max_member_mb)
                sheets += linking.sheets_in(file.path, raw, where, matcher)
            except InputError as error:
                if (not raw and file.size) or _mentions(raw, images):
                    self.failures[file.path] = error
        elsewhere = {url: self.storage.read(url) for url in self.beside if outside is None}
        for url, raw in ({outside: self.outside} if outside else elsewhere).items():
            try:
                own = linking.sheets_in(url.rpartition("/")[2], raw, redact(url), matcher)
                sheets += [sheet._replace(table=sheet.table._replace(url=url)) for sheet in own]
            except InputError as error:
                if outside:
                    raise
                if _mentions(raw, images):
                    self.failures[url] = error
        split = split_of(self.config.split or "train") if held_out else None
        self.linked = linking.Linker(matcher, Matcher(held_out), split, self.failures).link(sheets)
        used = {one.table.url for one in self.linked}
        self.outside += b"".join(raw for url, raw in elsewhere.items() if url in used)
        self._remark()
        return self._without(held_out_by(self.linked, self.config, self.tree.name, self.inputs))

    def _outside(self) -> str | None:
        """The URL of a table that `data.label` names, if it is not in this tree."""
        named = TABLE.fullmatch(self.config.label or "")
        if named is None or any(_is_named(file.path, named[1]) for file in self.tree.files):
            return None
        if not self.storage.exists(url := absolute(named[1])):
            return None
        self.outside = self.storage.read(url)
        return url

    def _without(self, paths: set[str]) -> set[str]:
        for one in self.linked:
            one.rows = [row for row in one.rows if row[0] not in paths]
        return paths

    def _remark(self) -> None:
        for one in self.linked:
            if not one.table.by_id and self.config.image is not None:
                image_column([one.table.image], self.config.image, one.where, self.inputs)
            if one.unmatched:
                self.inputs.warnings.append(
                    f"{len(one.unmatched):,} row(s) of {one.where} name no image that is read, and "
                    f"only `output.format=same` keeps them: {listed(one.unmatched)}."
                )
            if any(is_garbled(cell) for *_, row in one.rows for cell in row.values()):
                self.inputs.warnings.append(
                    f"{one.where} is in an unknown encoding. `output.format=same` keeps its bytes; "
                    "for any other format, save it as UTF-8 first."
                )

    def check_no_failure(self) -> None:
        """With no labels elsewhere, a table that cannot be read may well have held them."""
        for error in self.failures.values():
            raise error

    def tabled(
        self,
        effort: Effort,
        column: str | None = None,
        path: str | None = None,
        sole: bool = True,
        quietly: bool = False,
    ) -> Tabled:
        """With `path`, only that table gives labels."""
        inputs = Inputs() if quietly else self.inputs
        choice = LabelChoice(
            self.tree.name, column, effort, self.config.classes or (), inputs, sole
        )
        chosen = [
            x
            for x in self.linked
            if path is None
            or _is_named(x.table.url or x.table.path, path)
            or (x.table.url and x.table.url == absolute(path))
        ]
        chosen = [x for x in chosen if x.table.path == path] or chosen
        tabled = choice.among(chosen)
        for one in self.linked:
            if not any(one is own for own in chosen):
                tabled.add(one, None)
        return tabled


def _mentions(raw: bytes, images: Sequence[str]) -> bool:
    text, some = raw.replace(b"\0", b""), images[:: len(images) // 16 + 1]
    stems = (path.rpartition("/")[2].rpartition(".")[0] for path in some)
    return 4 * sum(stem.encode(errors="replace") in text for stem in stems) > len(some)


def _is_named(path: str, name: str) -> bool:
    return f"/{path}".endswith(f"/{name}")
