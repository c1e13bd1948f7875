"""Everything that can be settled, or refused, before Ray starts."""

import hashlib
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import nn

from mendata_ray.config import Config, ReviewConfig
from mendata_ray.data.inputs.intake import Intake
from mendata_ray.data.output import begun_with
from mendata_ray.data.sample_table import printable
from mendata_ray.data.sources import Source, fingerprint_of
from mendata_ray.data.state import State
from mendata_ray.data.storage import Arrays, Storage, credentials
from mendata_ray.data.urls import absolute
from mendata_ray.errors import InputError
from mendata_ray.manifest import Identity, Input
from mendata_ray.method import critics, views
from mendata_ray.method.critics.base import Critic, CriticInputs
from mendata_ray.method.remedies import remedies_for
from mendata_ray.method.remedies.base import Remedy
from mendata_ray.method.remedies.leave_out import Flag
from mendata_ray.method.views.backbones import Backbone
from mendata_ray.method.views.base import Layout, View
from mendata_ray.models.choice import chosen
from mendata_ray.models.weights import to_arrays, weights_of
from mendata_ray.version import build_id

Mode = Literal["purify", "scan"]


@dataclass(frozen=True)
class Job:
    """What every actor is told when it starts, or starts again."""

    mode: Mode
    config: Config
    output: str
    trusted: bool  # the user gave the reference; otherwise a detector picks it
    extractor_id: str
    module: nn.Module | None = field(default=None, repr=False)
    credentials: Mapping[str, str] = field(default_factory=dict, repr=False)
    # Whose stored scans may be used: the build that began this run, and then this one.
    builds: tuple[str | None, ...] = (None,)

    @property
    def critic(self) -> type[Critic]:
        return critics.KINDS[self.config.critic.kind]

    @property
    def remedies(self) -> list[Remedy]:
        return [Flag(self.config)] if self.mode == "scan" else remedies_for(self.config)

    @property
    def view(self) -> type[View]:
        return views.kind_of(self.config.extractor) if self.module is None else Backbone

    @property
    def layout(self) -> Layout:
        return self.module.layout if isinstance(self.module, View) else self.view.layout

    @property
    def brief(self) -> CriticInputs:
        return CriticInputs(
            self.config,
            self.trusted,
            self.layout,
            any(remedy.alters for remedy in self.remedies),
        )

    def state(self) -> State:
        return State(Storage(self.config.storage), self.output, self.config.engine.feature_cache)

    def weights_url(self) -> str:
        return self.state().cached(f"extractor-{self.extractor_id}.npz")


@dataclass(frozen=True)
class Plan:
    job: Job
    intake: Intake
    weights: Arrays

    @property
    def sources(self) -> list[Source]:
        return self.intake.sources

    def identity(self) -> Identity:
        job = self.job
        inputs: list[Input] = [
            {"role": s.role, "name": s.name, "bytes": s.size, "fingerprint": s.fingerprint}
            for s in self.sources
        ]
        for entry, source in zip(inputs, self.sources, strict=True):
            if not source.layout.is_format_1:
                entry.update({"layout": source.kind, "labels": printable(source.layout.origin)})
        if self.weights:
            name = "the extractor's weights"
            inputs.append({"role": "extractor", "name": name, "fingerprint": job.extractor_id})
        settings = job.config.decisive() | {"data.classes": self.intake.listed}
        reading = self.sources[0].layout.reading
        return {"mode": job.mode, "settings": settings, "inputs": inputs, "reading": reading}

    def reviewed(self, review: ReviewConfig) -> "Plan":
        config = self.job.config.model_copy(update={"review": review})
        return replace(self, job=replace(self.job, config=config))

    def publish(self) -> None:
        """Put what only this machine has where every worker can read it."""
        storage = self.job.state().storage

        def copy(url: str, path: Path) -> None:
            with path.open("rb") as shard, storage.publish(url) as file:
                shutil.copyfileobj(shard, file)

        for url, path in self.intake.staged.items():
            storage.retrying(url, partial(copy, url, path))
        if self.weights and self.job.module is None:
            storage.write_arrays(self.job.weights_url(), self.weights)


def make_plan(
    mode: Mode, intake: Intake, output: str, config: Config, module: nn.Module | None
) -> Plan:
    storage, sources = Storage(config.storage), intake.sources
    trusted = any(source.role == "reference" for source in sources)
    if cache := config.engine.feature_cache:
        engine = config.engine.model_copy(update={"feature_cache": absolute(cache)})
        config = config.model_copy(update={"engine": engine})
    module = chosen(config, module, storage)
    weights, extractor_id = _extractor(config, module, sources, storage)
    builds = tuple(dict.fromkeys([begun_with(storage, output), build_id()]))
    job = Job(mode, config, output, trusted, extractor_id, module, credentials(), builds)
    return Plan(job, intake, weights)


def _extractor(
    config: Config, module: nn.Module | None, sources: list[Source], storage: Storage
) -> tuple[Arrays, str]:
    """Its weights, if they can be known yet, and a name that changes with its features."""
    settings, weights = config.extractor, {}
    facts: list[Any] = [settings.model_dump(exclude={"weights"})]
    if module is not None:
        weights = to_arrays(module.state_dict())
        facts.append(repr(module))
    elif views.kind_of(settings).weights == "trained":
        reference = [source.fingerprint for source in sources if source.role == "reference"]
        if not reference:
            raise InputError(
                "`extractor.name=trained` learns from the reference. "
                "Give --reference, or set `extractor.name=spectrum`."
            )
        facts += [
            reference,
            config.seed,
            config.data.model_dump(exclude={"split", "max_inflation"}),
        ]
    else:
        weights = weights_of(settings, storage)
    facts += [hashlib.sha256(array.tobytes()).hexdigest() for array in weights.values()]
    return weights, fingerprint_of(*facts)
