"""A run's inputs, checked and placed. This needs neither torch nor Ray, so a refusal is quick."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mendata_ray.config import Config
from mendata_ray.data.inputs.discovery import check_settings
from mendata_ray.data.inputs.gathering import gather
from mendata_ray.data.inputs.placing import placed
from mendata_ray.data.output import holds_format_1
from mendata_ray.data.sources import CLASSES_FILE, Role, Source, check_distinct
from mendata_ray.data.storage import Storage


@dataclass(frozen=True)
class Intake:
    sources: list[Source]
    listed: list[str]  # class names by number
    staged: dict[str, Path]  # URL under state/ ← local shard made from data in memory
    warnings: list[str]
    indexes: dict[str, Any]  # that stood beside the shards, by file name
    has_classes_file: bool

    @classmethod
    def of(
        cls, sets: dict[Role, Any], output: str, config: Config, writes: bool, scratch: Path
    ) -> Self:
        storage, staged = Storage(config.storage), {}
        is_format_1 = holds_format_1(storage, output)
        inputs, listed = gather(sets, config.data, storage, scratch, is_format_1)
        if not is_format_1:
            check_settings(config.data, inputs)
        for position, source in enumerate(inputs.sources):
            if Path(source.url).parent == scratch:
                url = f"{output}/state/inputs/{source.fingerprint}.tar"
                staged[url], inputs.sources[position] = Path(source.url), replace(source, url=url)
        check_distinct([source for source in inputs.sources if source.url not in staged], output)
        sources, warnings = placed(inputs.sources, config.output.format, listed)
        has_file = any(where.endswith(CLASSES_FILE) for where in inputs.class_lists)
        return cls(
            sources, listed, staged, inputs.warnings + warnings * writes, inputs.indexes, has_file
        )
