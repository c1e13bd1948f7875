"""From whatever was passed as a set, paths or data in memory, to sources."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mendata_ray.config import DataConfig
from mendata_ray.errors import InputError
from mendata_ray.redaction import redact, secrets_in
from mendata_ray.sets.inputs import stored_layout
from mendata_ray.sets.inputs.discovery import Discovery
from mendata_ray.sets.inputs.listing import version
from mendata_ray.sets.inputs.matches import matches
from mendata_ray.sets.inputs.staging import Staging
from mendata_ray.sets.inputs.trees.tree_tables import TABLE
from mendata_ray.sets.samples.class_lists import listed_classes
from mendata_ray.sets.samples.labels import check_are_classes
from mendata_ray.sets.samples.sources import Inputs, Role, fingerprint_of, fingerprint_of_all
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute


class Gathered(NamedTuple):
    inputs: Inputs
    listed: list[str]  # the names that numeric labels stand for
    store_layout: Callable[[], None] | None  # unless the output has it already


def as_patterns(data: Any) -> list[str] | None:
    """The paths and URLs that `data` is, or None if it is images in memory."""
    items = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return [os.fspath(item) for item in items]
    return None


def gather(
    sets: Mapping[Role, Any],
    config: DataConfig,
    storage: Storage,
    scratch: Path,
    output: str | None = None,
) -> Gathered:
    """Data in memory goes to `scratch`. Files are taken as the run in `output` took them."""
    on_disk = {role: own for role, data in sets.items() if (own := as_patterns(data)) is not None}
    if empty := [role for role, patterns in on_disk.items() if not patterns]:
        raise InputError(f"The list of {empty[0]} sources is empty.")
    found = {role: [(x, matches(x, storage)) for x in own] for role, own in on_disk.items()}
    everything = [(role, one) for role in found for _, own in found[role] for one in own]
    files = [(r, x.inside, ((n, version(info)) for n, info in x.files())) for r, x in everything]
    facts = [(role, inside, fingerprint_of_all(own)) for role, inside, own in files]
    if (table := TABLE.fullmatch(config.label or "")) and storage.exists(absolute(table[1])):
        facts += [("untrusted", None, str(version(storage.call("info", absolute(table[1])))))]
    stock = fingerprint_of(facts, redact(ascii(config.model_dump(exclude={"on_error"}))))
    urls = [*(one.url for _, one in everything), *([table[1]] if table else [])]
    secrets = list(dict.fromkeys(secret for url in urls for secret in secrets_in(url)))

    inputs, store = output and stored_layout.read(stock, secrets, storage, output), None
    if not inputs:
        inputs = Inputs(no_labels={x.casefold() for x in (config.supplier, config.key) if x})
        for role, matched in found.items():
            Discovery(role, storage, config, inputs).resolve(matched)
        if output:
            own_copy = replace(inputs, **{name: copy.copy(x) for name, x in vars(inputs).items()})
            store = partial(stored_layout.write, own_copy, stock, secrets, storage, output)
    in_memory = {role: data for role, data in sets.items() if role not in on_disk}
    staging = Staging(in_memory, config, inputs)
    inputs.sources += [source for role in in_memory for source in staging.stage(role, scratch)]
    if not on_disk and (schema := staging.schema()):
        inputs.sources = [
            replace(s, layout=replace(s.layout, schema=schema)) for s in inputs.sources
        ]
    inputs.sources.sort(key=lambda source: source.role)
    listed = listed_classes(config.classes, inputs.class_lists)
    tabled = (source for source in inputs.sources if source.layout.labels == "table")
    check_are_classes({file.label for source in tabled for file in source.files}, listed)
    return Gathered(inputs, listed, store)
