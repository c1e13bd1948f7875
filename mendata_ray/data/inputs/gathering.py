"""From whatever was passed as a set, paths or data in memory, to sources."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mendata_ray.config import DataConfig
from mendata_ray.data.class_lists import listed_classes
from mendata_ray.data.inputs import format_1
from mendata_ray.data.inputs.discovery import Discovery
from mendata_ray.data.inputs.staging import Staging
from mendata_ray.data.labels import check_are_classes
from mendata_ray.data.sources import READING, Inputs, Role
from mendata_ray.data.storage import Storage
from mendata_ray.errors import InputError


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
    reading: int = READING,
) -> tuple[Inputs, list[str]]:
    """The inputs, and the names that numeric labels stand for. Data in memory goes to `scratch`."""
    inputs = Inputs(reading)
    in_memory = {role: data for role, data in sets.items() if as_patterns(data) is None}
    staging = Staging(in_memory, config, inputs)
    for role, data in sets.items():
        if (patterns := as_patterns(data)) is None:
            inputs.sources += staging.stage(role, scratch)
        elif not patterns:
            raise InputError(f"The list of {role} sources is empty.")
        elif reading == 1:
            format_1.resolve(patterns, role, storage, config, inputs)
        else:
            Discovery(role, storage, config, inputs).resolve(patterns)
    if reading != READING:
        inputs.sources = [
            replace(source, layout=replace(source.layout, reading=reading))
            for source in inputs.sources
        ]
    listed = listed_classes(config.classes, inputs.class_lists)
    if reading > 1:
        tabled = (source for source in inputs.sources if source.layout.labels == "table")
        check_are_classes({file.label for source in tabled for file in source.files}, listed)
    return inputs, listed
