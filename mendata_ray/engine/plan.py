"""Everything that can be settled, or refused, before Ray starts."""

import hashlib
import secrets
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import nn

from mendata_ray import upgrade
from mendata_ray.config import Config, ReviewConfig
from mendata_ray.errors import InputError
from mendata_ray.manifest import Identity, Input
from mendata_ray.method import views
from mendata_ray.method.actions import remedies_for
from mendata_ray.method.critic import Critic, CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.paper.class_critic import ClassCritic
from mendata_ray.method.paper.critic import NeuralCritic
from mendata_ray.method.remedies.base import Remedy
from mendata_ray.method.remedies.unaltered import Flag
from mendata_ray.method.views.backbones import Backbone
from mendata_ray.method.views.base import Layout, Origin, View
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.models import text
from mendata_ray.models.choice import settled, text_source
from mendata_ray.models.pinned import CHECKSUMS
from mendata_ray.models.weights import to_arrays, weights_of
from mendata_ray.output import memory
from mendata_ray.output.folder import stored_run
from mendata_ray.output.state import State
from mendata_ray.sets.inputs.intake import Intake
from mendata_ray.sets.samples.sources import Source, fingerprint_of, printable
from mendata_ray.storage.credentials import credentials
from mendata_ray.storage.doorway import Arrays, Storage
from mendata_ray.storage.urls import absolute
from mendata_ray.version import build_id

Mode = Literal["purify", "scan"]
CRITICS: dict[str, type[Critic]] = {
    "groups": GroupCritic,
    "neural": NeuralCritic,
    "per-class": ClassCritic,
}
SEED = "seed.json"  # beside the features, which depend on it: whoever shares those shares the seed


@dataclass(frozen=True)
class Job:
    """What every actor is told when it starts, or starts again."""

    mode: Mode
    config: Config
    output: str
    trusted: bool  # the user gave the reference; otherwise a detector picks it
    extractor_id: str
    layout: Layout
    weights_origin: Origin  # "none" if the weights travel in the plan's module
    credentials: Mapping[str, str] = field(default_factory=dict, repr=False)
    build: str = ""  # whose stored scans may be used
    # It reviews a run of an earlier release, whose views and critic cannot be had any more.
    is_inherited: bool = False

    @property
    def critic(self) -> type[Critic]:
        return CRITICS[self.config.critic.kind]

    @property
    def remedies(self) -> list[Remedy]:
        return [Flag(self.config)] if self.mode == "scan" else remedies_for(self.config)

    @property
    def critic_inputs(self) -> CriticInputs:
        return CriticInputs(
            self.config,
            self.trusted,
            self.layout,
            any(remedy.alters for remedy in self.remedies),
        )

    @property
    def coarse(self) -> tuple[slice, ...]:
        """For `Packed`; none if it is not used. The neural critic follows changes that it loses."""
        return self.layout.coarse if self.critic.gives_verdict else ()

    @property
    def stores_packed(self) -> bool:
        """A view that workers build by its name may share its scans with the neural critic."""
        return bool(self.coarse) and self.weights_origin == "none"

    def state(self) -> State:
        return State(Storage(self.config.storage), self.output, self.config.engine.feature_cache)

    def weights_url(self) -> str:
        return self.state().weights(self.extractor_id)


@dataclass(frozen=True)
class Plan:
    job: Job
    intake: Intake
    weights: Arrays
    module: nn.Module | None = None  # see models/choice.py
    has_drawn_seed: bool = False
    text_model: text.TextModel | None = None  # if the user named one of their own
    previous: memory.Previous | None = None
    memory_files: Mapping[str, bytes] = field(default_factory=dict)  # its own, until stored

    @property
    def sources(self) -> list[Source]:
        return self.intake.sources

    def identity(self) -> Identity:
        job = self.job
        inputs: list[Input] = [
            {
                "role": source.role,
                "name": source.name,
                "bytes": source.size,
                "fingerprint": source.fingerprint,
                "layout": source.kind,
                "labels": printable(source.layout.origin),
            }
            for source in self.sources
        ]
        models = {"the extractor's weights": self.weights and job.extractor_id}
        for name, id in (
            models | {"the text model": self.text_model and self.text_model.id}
        ).items():
            inputs += [{"role": "extractor", "name": name, "fingerprint": str(id)}] if id else []
        return {"mode": job.mode, "settings": job.config.decisive(), "inputs": inputs}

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
        if self.intake.store_layout:
            storage.retrying(self.job.output, self.intake.store_layout)
        if self.weights and self.module is None:
            storage.write_arrays(self.job.weights_url(), self.weights)
        if self.previous and self.memory_files:
            memory.store(self.job.state(), self.previous, self.memory_files)
        if self.has_drawn_seed:
            storage.write_json(self.job.state().cached(SEED), self.job.config.seed)


def make_plan(
    mode: Mode, intake: Intake, output: str, config: Config, module: nn.Module | None
) -> Plan:
    storage, sources = Storage(config.storage), intake.sources
    trusted = any(source.role == "reference" for source in sources)
    if cache := config.engine.feature_cache:
        engine = config.engine.model_copy(update={"feature_cache": absolute(cache)})
        config = config.model_copy(update={"engine": engine})
    stored, state = stored_run(storage, output), State(storage, output, config.engine.feature_cache)
    if upgrade.is_old(stored) and "finished" in stored:
        job = Job(mode, config, output, trusted, "", PatchSpectrum.layout, "none", credentials())
        return Plan(replace(job, is_inherited=True), intake, {})
    if config.critic.kind == "per-class" and not trusted:
        raise InputError(
            "`paper-plus` compares each class with trusted images, so it can find nothing without "
            "them. Give --reference, or use the default preset, which needs none."
        )
    seed = stored.get("settings", {}).get("seed") if config.seed is None else config.seed
    previous, files = memory.taken_over(state, config.previous) if config.previous else (None, {})
    if seed is None and previous:  # features depend on the seed, so they could not be reused
        seed = previous["seed"]
    if seed is None and storage.exists(state.cached(SEED)):
        seed = int(storage.read_json(state.cached(SEED)))
    seeded = config.model_copy(update={"seed": draw_seed() if seed is None else seed})
    config, view = settled(seeded, module, storage)
    # A pinned one is known by its name, and is fetched only if the set turns out to have captions.
    text_model = None if (reader := text_source(config)) in CHECKSUMS else text.load(reader)
    weights, extractor_id = _extractor(config, view, module, sources, storage)
    kind = views.kind_of(config.extractor) if view is None else Backbone
    layout = view.layout if isinstance(view, View) else kind.layout
    origin = kind.weights if view is None else "none"
    job = Job(mode, config, output, trusted, extractor_id, layout, origin, credentials())
    job = replace(job, build=build_id())
    return Plan(job, intake, weights, view, seed is None, text_model, previous, files)


def draw_seed() -> int:
    """Beyond guessing, and small enough for JSON and for the seeds that are made from it."""
    return secrets.randbits(46)


def _extractor(
    config: Config,
    view: nn.Module | None,
    own: nn.Module | None,
    sources: list[Source],
    storage: Storage,
) -> tuple[Arrays, str]:
    """Its weights, if they can be known yet, and a name that changes with its features."""
    settings, weights = config.extractor, {}
    facts: list[Any] = [settings.model_dump(exclude={"weights"})]
    if view is not None:
        weights = to_arrays(view.state_dict())
        facts += [repr(own), config.seed] if isinstance(view, View) else [repr(own)]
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
            config.data.as_read(),
        ]
    else:
        weights = weights_of(settings, storage)
    facts += [hashlib.sha256(array.tobytes()).hexdigest() for array in weights.values()]
    return weights, fingerprint_of(*facts)
