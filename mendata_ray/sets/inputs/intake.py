"""A run's inputs, checked and placed. This needs neither torch nor Ray, so a refusal is quick."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mendata_ray.config import Config, DataConfig
from mendata_ray.errors import InputError
from mendata_ray.sets.annotations.unexamined import is_unwanted
from mendata_ray.sets.formats import zip
from mendata_ray.sets.inputs.discovery import check_settings
from mendata_ray.sets.inputs.gathering import as_patterns, gather
from mendata_ray.sets.inputs.placing import placed
from mendata_ray.sets.samples.sources import (
    BESIDE,
    CLASSES_FILE,
    Inputs,
    Role,
    Source,
    check_distinct,
    is_hidden,
    listed,
)
from mendata_ray.sets.writers.carrying import Carried
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import is_local


@dataclass(frozen=True)
class Intake:
    sources: list[Source]
    carried: list[Carried]  # the other files that go to the output
    listed: list[str]  # class names by number
    staged: dict[str, Path]  # URL under state/ ← a file that only this machine has
    warnings: list[str]
    indexes: dict[str, Any]  # that stood beside the shards, by path
    lacks_classes_file: bool  # one was read from beside the sources, and is not among `carried`
    store_layout: Callable[[], None] | None

    @classmethod
    def of(
        cls, sets: dict[Role, Any], output: str, config: Config, writes: bool, scratch: Path
    ) -> Self:
        storage, staged = Storage(config.storage), {}
        if writes and config.output.format == "edits" and None in map(as_patterns, sets.values()):
            raise InputError(
                "`output.format=edits` refers to the original files, and data in memory has none. "
                "Give paths, or choose another format."
            )
        inputs, names, store_layout = gather(sets, config.data, storage, scratch, output)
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
        return cls(
            sources, carried, names, staged, warnings, inputs.indexes, has_file, store_layout
        )


def _check_tables(inputs: Inputs) -> None:
    if inputs.unreadable:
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
    return problem is None and not is_unwanted(file.path, b"", config)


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
            f"{len(lost):,} other file(s) are not copied: {listed([f.path for f in lost])}. "
            f"As for the first, {lost[0].problem or 'it is a cache, unwanted, or too large'}."
        )


def _notes_on_unread(inputs: Inputs) -> Iterator[str]:
    for where, paths in (item for item in inputs.unread.items() if item[1]):
        yield (
            f"{len(paths):,} other file(s) in {where} belong to no sample, and are not read: "
            f"{listed(paths)}. Only `output.format=same` copies them."
        )
    yield from (f"A table was not read. {cause}" for cause in inputs.unreadable)
