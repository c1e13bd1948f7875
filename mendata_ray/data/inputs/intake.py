"""A run's inputs, checked and placed. This needs neither torch nor Ray, so a refusal is quick."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mendata_ray.config import Config, DataConfig
from mendata_ray.data.formats import zip
from mendata_ray.data.inputs.discovery import check_settings
from mendata_ray.data.inputs.gathering import as_patterns, gather
from mendata_ray.data.inputs.placing import placed
from mendata_ray.data.output import reading_of
from mendata_ray.data.sources import (
    BESIDE,
    CLASSES_FILE,
    Inputs,
    Role,
    Source,
    check_distinct,
    is_hidden,
    listed,
)
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import absolute, is_local, links, redact
from mendata_ray.data.writers.carrying import Carried
from mendata_ray.errors import InputError


@dataclass(frozen=True)
class Intake:
    sources: list[Source]
    carried: list[Carried]  # the other files that go to the output
    listed: list[str]  # class names by number
    staged: dict[str, Path]  # URL under state/ ← a file that only this machine has
    warnings: list[str]
    indexes: dict[str, Any]  # that stood beside the shards, by path
    lacks_classes_file: bool  # one was read from beside the sources, and is not among `carried`
    patterns: dict[Role, list[str]]  # by which edits find the sources again

    @classmethod
    def of(
        cls, sets: dict[Role, Any], output: str, config: Config, writes: bool, scratch: Path
    ) -> Self:
        storage, staged = Storage(config.storage), {}
        reading = reading_of(storage, output)
        refers = writes and config.output.format == "edits"
        patterns = {role: _patterns(data) for role, data in sets.items() if refers}
        inputs, names = gather(sets, config.data, storage, scratch, reading)
        if reading > 1:
            check_settings(config.data, inputs)
        for position, source in enumerate(inputs.sources):
            if Path(source.url).parent == scratch:
                url = f"{output}/state/inputs/{source.fingerprint}.tar"
                staged[url], inputs.sources[position] = Path(source.url), replace(source, url=url)
        check_distinct([source for source in inputs.sources if source.url not in staged], output)
        place = placed(inputs.sources, inputs.beside, config.output.format, names)
        warnings, carried = inputs.warnings + place.warnings * writes, list[Carried]()
        if writes and config.output.format == "same":
            _check_tables(inputs)
            carried = [one for one in place.carried if _can_be_copied(one, config.data)]
            warnings += _notes_on_copies(place.carried, carried)
            carried = [_reachable(one, output, staged) for one in carried]
        else:
            warnings += _notes_on_unread(inputs)
        has_file = any(where.endswith(CLASSES_FILE) for where in inputs.class_lists)
        has_file &= not any(one.file.path.endswith(CLASSES_FILE) for one in carried)
        sources = [_counting(source, place.carried, carried) for source in place.sources]
        warnings = list(dict.fromkeys(warnings))
        return cls(sources, carried, names, staged, warnings, inputs.indexes, has_file, patterns)


def _patterns(data: Any) -> list[str]:
    if (patterns := as_patterns(data)) is None:
        raise InputError(
            "`output.format=edits` refers to the original files, and data in memory has none. "
            "Give paths, or choose another format."
        )
    return list(map(_anchored, patterns))


def _anchored(pattern: str) -> str:
    """Without credentials. Links stay, since a Hugging Face cache names its files by them."""
    *inner, last = links(pattern)
    if is_local(absolute(last)):
        last = str(Path(last.removeprefix("file://")).expanduser().absolute())
    return redact("::".join([*inner, last]))


def _check_tables(inputs: Inputs) -> None:
    if inputs.unreadable and inputs.reading > 2:
        raise InputError(
            f"{inputs.unreadable[0]} `output.format=same` must keep that table in step with the "
            "images. If it is no part of the set, move it away."
        )


def _can_be_copied(one: Carried, config: DataConfig) -> bool:
    """Only a zip has files whose contents are there, but out of reach. A link has none to lose."""
    file, problem = one.file, one.file.problem
    is_zipped = one.source.container == "zip" and not is_hidden(file.path)
    if one.source.container == "zip" and file.size > config.max_member_mb * 2**20:
        problem = f"it is larger than `data.max_member_mb` ({config.max_member_mb})"
    if is_zipped and problem not in (None, zip.LINK) and config.on_error == "stop":
        raise InputError(
            f"{one.source.name}: `{file.path}` cannot be copied: {problem}. "
            "Repair it, or set `data.on_error=skip` to do without it."
        )
    return problem is None


def _counting(source: Source, wanted: Sequence[Carried], carried: Sequence[Carried]) -> Source:
    """Files that the run has said it cannot copy are not expected in the output."""
    if len(wanted) == len(carried) or not source.listed_files:
        return source
    own = [sum(one.source.url == source.url for one in some) for some in (wanted, carried)]
    return replace(source, listed_files=source.listed_files - own[0] + own[1])


def _reachable(one: Carried, output: str, staged: dict[str, Path]) -> Carried:
    """A table that `data.label` names may lie on this machine alone, though the images do not."""
    is_named = one.source.container == BESIDE and one.table is not None and bool(one.table.checksum)
    if not (is_named and one.table and is_local(one.source.url)):
        return one
    url = f"{output}/state/inputs/{one.table.checksum[:16]}"
    staged[url] = Path(one.source.url)
    return one._replace(source=replace(one.source, url=url))


def _notes_on_copies(wanted: Sequence[Carried], carried: Sequence[Carried]) -> Iterator[str]:
    if plain := [one.file.path for one in carried if one.table is None and not one.file.is_shared]:
        plain.sort(key=lambda path: path.count("/"))
        yield (
            f"{len(plain):,} other file(s), with those of any held-out split, are copied "
            f"unexamined and unchanged, whatever they say of the samples: {listed(plain)}."
        )
    copied = set(map(id, carried))
    if lost := [one.file for one in wanted if id(one) not in copied]:
        yield (
            f"{len(lost):,} other file(s) cannot be copied: {listed([f.path for f in lost])}. "
            f"As for the first, {lost[0].problem or 'it is too large'}."
        )


def _notes_on_unread(inputs: Inputs) -> Iterator[str]:
    for where, paths in (item for item in inputs.unread.items() if item[1]):
        yield (
            f"{len(paths):,} other file(s) in {where} belong to no sample, and are not read: "
            f"{listed(paths)}. Only `output.format=same` copies them."
        )
    yield from (f"A table was not read. {cause}" for cause in inputs.unreadable)
