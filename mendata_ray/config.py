"""The one configuration behind the command line, the API, jobs and Tune.

The defaults here are the `default` preset. docs/configuration.md explains each key.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from mendata_ray import upgrade
from mendata_ray.errors import InputError
from mendata_ray.redaction import redact
from mendata_ray.settings import Section, Tree, flatten, merge, read_yaml, suggest, validate
from mendata_ray.storage.urls import absolute, check_writable
from mendata_ray.version import FORMAT

PRESETS = Path(__file__).parent / "presets"
# Mendata's critic and step have no use for a content view or for a choice of remedies, and a lossy
# codec would undo their small changes.
MENDATA_DEFAULTS = {
    "action": "perturb",
    "extractor.name": "spectrum",
    "selection.rho": 0.15,
    "output.lossless": True,
}
Share = Annotated[float, Field(gt=0, le=1)]
Name = Annotated[str, Field(coerce_numbers_to_str=True)]  # YAML reads a name such as 0 as a number


class ExtractorConfig(Section):
    name: str = "auto"
    weights: str | None = None
    layer: str | None = None
    size: Annotated[int, Field(ge=16, multiple_of=8)] | None = None
    epochs: PositiveInt = 12


class CaptionsConfig(Section):
    model: str = "auto"


class CriticConfig(Section):
    kind: Literal["groups", "neural", "per-class"] = "groups"
    significance: Share = 0.01
    sample: Annotated[int, Field(ge=256)] = 16384
    hidden: PositiveInt = 256
    penalty: NonNegativeFloat = 10.0
    batch: PositiveInt = 256
    lr: PositiveFloat = 0.001
    check_every: PositiveInt = 20
    tolerance: PositiveFloat = 0.01
    max_steps: PositiveInt = 2000
    reset: bool = False


class SelectionConfig(Section):
    rho: Share = 0.3


class StepConfig(Section):
    kind: Literal["filter", "gradient"] = "filter"
    gain: PositiveFloat = 3.0
    limit: PositiveFloat = 24.0
    lr: PositiveFloat = 2.0
    batch: PositiveInt = 1
    decay: NonNegativeFloat = 0.0
    beta: PositiveFloat = 1.0


class RoundsConfig(Section):
    limit: PositiveInt = 8
    patience: PositiveInt | None = None


class DetectorConfig(Section):
    method: Literal["random", "deep-knn", "knn-kappa"] = "random"
    share: Annotated[float, Field(gt=0, lt=1)] = 0.1
    k: PositiveInt | None = None
    kappa: PositiveInt | None = None


class ReviewConfig(Section):
    """A person's judgement of a report: of its groups, of suppliers, and of single images."""

    accept: list[str] = Field(default=[])
    reject: list[str] = Field(default=[])
    drop_suppliers: list[Name] = Field(default=[])
    keep_suppliers: list[Name] = Field(default=[])
    file: str | None = None

    @field_validator("drop_suppliers", "keep_suppliers", mode="before")
    @classmethod
    def _as_names(cls, given: Any) -> Any:
        """A name that has a comma must be given in a list."""
        if not isinstance(given, list | tuple | set):
            given = [] if given is None else str(given).split(",")
        return sorted({str(name).strip() for name in given} - {""})

    @field_validator("file", mode="before")
    @classmethod
    def _as_text(cls, given: Any) -> Any:
        return os.fspath(given) if isinstance(given, os.PathLike) else given

    @field_validator("accept", "reject", mode="before")
    @classmethod
    def _as_ids(cls, given: Any) -> list[str]:
        items = given if isinstance(given, list | tuple | set) else [] if given is None else [given]
        ids = {word.upper() for item in items for word in str(item).replace(",", " ").split()}
        if not all(re.fullmatch(r"[FSK][1-9][0-9]{0,8}", word) for word in ids):
            raise ValueError("give ids from the report, such as F1 or S1,S2")
        return sorted(ids, key=lambda word: (word[0], int(word[1:])))

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if both := sorted(set(self.accept) & set(self.reject)):
            raise ValueError(f"{both[0]} is both accepted and rejected; keep one")
        if both := sorted(set(self.drop_suppliers) & set(self.keep_suppliers)):
            raise ValueError(f"the supplier {both[0]} is both dropped and kept; choose one")
        return self

    @property
    def decided(self) -> Mapping[str, str]:
        """The decisions about single images, by their places, once `file` has been read."""
        return {}

    def stored(self) -> Tree:
        """As the manifest has it."""
        whole = self.model_dump(exclude={"file"})
        return {key: own for key, own in whole.items() if own or key in ("accept", "reject")}

    def over(self, earlier: Mapping[str, Any]) -> "Review":
        """Earlier judgements stand, unless this one has another."""
        merged: Tree = {"decisions": {**earlier.get("decisions", {}), **self.decided}}
        for pair in (("accept", "reject"), ("drop_suppliers", "keep_suppliers")):
            for key, opposite in (pair, pair[::-1]):
                standing = set(earlier.get(key, ())).difference(getattr(self, opposite))
                merged[key] = [*getattr(self, key), *standing]
        return Review(**merged)


class Review(ReviewConfig):
    """A judgement whose file has been read."""

    decisions: dict[str, str] = Field(default={})

    @property
    def decided(self) -> Mapping[str, str]:
        return self.decisions


class DataConfig(Section):
    image: Name | None = None
    label: Name | None = None
    caption: Name | None = None
    split: Name | None = None
    supplier: Name | None = None
    key: Name | None = None
    classes: list[Name] | None = None
    frames: Literal["first", "keep"] | None = None
    keep_fields: list[Name] = Field(default=[])
    drop_fields: list[Name] = Field(default=[])
    on_error: Literal["stop", "skip"] = "stop"
    max_pixels: PositiveInt = 120_000_000
    max_member_mb: PositiveInt = 512
    max_inflation: PositiveInt = 200

    @field_validator("keep_fields", "drop_fields", mode="before")
    @classmethod
    def _as_names(cls, given: Any) -> Any:
        names = given.split(",") if isinstance(given, str) else given or []
        is_list = isinstance(names, list | tuple | set)
        return sorted({str(name).strip(" .").lower() for name in names}) if is_list else given

    def as_read(self) -> Tree:
        """The settings that a scan's result depends on."""
        return self.model_dump(exclude={"on_error", "classes", "split", "max_inflation", "frames"})

    @model_validator(mode="after")
    def _supplier_is_no_class(self) -> Self:
        if self.supplier == self.label and self.label not in (None, "none"):
            raise ValueError(f"`{self.label}` is named both as the label and as the supplier")
        return self


class OutputConfig(Section):
    format: Literal["shards", "folder", "parquet", "same", "edits"] = "shards"
    lossless: bool = False


class EngineConfig(Section):
    workers: PositiveInt | None = None
    cpus_per_worker: PositiveFloat | None = None
    gpus_per_worker: NonNegativeFloat | None = None
    piece_mb: PositiveFloat | None = None
    autoscale: bool = False
    startup_seconds: PositiveFloat = 120
    feature_cache: str | None = None
    retries: NonNegativeInt = 3
    join_rows: NonNegativeInt = 20_000_000

    @model_validator(mode="after")
    def _cache_can_be_written(self) -> Self:
        if self.feature_cache:
            check_writable(self.feature_cache, "`engine.feature_cache`")
        return self


class StorageConfig(Section):
    options: dict[str, dict[str, Any]] = Field(default={}, repr=False)
    retries: NonNegativeInt = 3
    timeout_seconds: PositiveFloat = 60


class Config(Section):
    format: Annotated[int, Field(ge=1, le=FORMAT)] = FORMAT
    seed: NonNegativeInt | None = None
    previous: str | None = None
    action: Literal["auto", "perturb", "quarantine"] = "auto"
    strength: Annotated[float, Field(ge=0, le=1)] = 0.0
    extractor: ExtractorConfig = ExtractorConfig()
    captions: CaptionsConfig = CaptionsConfig()
    critic: CriticConfig = CriticConfig()
    selection: SelectionConfig = SelectionConfig()
    step: StepConfig = StepConfig()
    rounds: RoundsConfig = RoundsConfig()
    detector: DetectorConfig = DetectorConfig()
    review: ReviewConfig = ReviewConfig()
    data: DataConfig = DataConfig()
    output: OutputConfig = OutputConfig()
    engine: EngineConfig = EngineConfig()
    storage: StorageConfig = StorageConfig()

    @field_validator("previous", mode="before")
    @classmethod
    def _as_location(cls, given: Any) -> Any:
        return absolute(given) if isinstance(given, str | os.PathLike) else given

    @model_validator(mode="after")
    def _ray_can_place_it(self) -> Self:
        gpus = self.engine.gpus_per_worker
        if gpus is not None and gpus > 1:
            raise ValueError("a worker uses one device, so `engine.gpus_per_worker` is at most 1")
        return self

    def shareable(self) -> Tree:
        """Everything but credentials: safe for a manifest, and valid as a config."""
        settings = self.model_dump(mode="json", exclude={"storage": {"options"}})
        texts = {key: x for key, x in flatten(settings).items() if isinstance(x, str)}
        return merge(settings, {key: redact(text) for key, text in texts.items()})

    def decisive(self) -> Tree:
        """The settings that the result depends on, which a resumed run must not change."""
        settings = flatten(self.shareable())
        free = ("engine.", "storage.", "review.", "data.max_inflation")
        kept = {key: value for key, value in settings.items() if not key.startswith(free)}
        return kept | {"engine.piece_mb": self.engine.piece_mb}


ConfigLike: TypeAlias = Config | str | os.PathLike[str] | Mapping[str, Any] | None


def presets() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def load_config(
    config: ConfigLike = None, overrides: Mapping[str, Any] | None = None, *, format: int = FORMAT
) -> Config:
    """A preset's name, a YAML file, a mapping or a Config, with `overrides` on top.

    A file or mapping changes the preset that its `preset` key names, by default `default`.
    `format` is that of settings which do not state their own.
    """
    origin = "settings"
    if isinstance(config, Config):
        tree = config.model_dump()
    elif config is None or isinstance(config, Mapping):
        tree = upgrade.loadable(dict(config or {}))
    elif config in presets():
        tree = {"preset": config}
    elif Path(config).expanduser().is_file():
        tree, origin = upgrade.loadable(read_yaml(Path(config).expanduser())), str(config)
    else:
        raise InputError(f"`{config}` is no preset and no file. {suggest(str(config), presets())}")
    changes = dict(overrides or {})
    preset = str(changes.pop("preset", tree.pop("preset", "default")))
    if preset not in presets():
        raise InputError(f"{origin}: there is no preset `{preset}`. {suggest(preset, presets())}")

    def over(defaults: Mapping[str, Any]) -> Config:
        base = merge(Config(format=format).model_dump(), defaults)
        base = merge(base, read_yaml(PRESETS / f"{preset}.yaml"))
        return validate(Config, merge(merge(base, tree), changes), origin)

    settings = over({})
    is_mendatas = settings.critic.kind != "groups" or settings.step.kind != "filter"
    if defaults := MENDATA_DEFAULTS if is_mendatas else upgrade.defaults(settings.format):
        settings = over(defaults)
    tree = settings.model_dump()
    upgraded = merge(tree, upgrade.changes(settings.format, tree))
    return validate(Config, upgraded | {"format": FORMAT}, origin)
