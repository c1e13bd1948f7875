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

from mendata_ray.config import Config, ReviewConfig
from mendata_ray.data.inputs.intake import Intake
from mendata_ray.data.output import begun_with, stored_run
from mendata_ray.data.sample_table import printable
from mendata_ray.data.sources import Source, fingerprint_of
from mendata_ray.data.state import State
from mendata_ray.data.storage import Arrays, Storage, credentials
from mendata_ray.data.urls import absolute
from mendata_ray.errors import InputError
from mendata_ray.manifest import Identity, Input
from mendata_ray.method import views
from mendata_ray.method.critics.base import Critic, CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.paper.class_critic import ClassCritic
from mendata_ray.method.paper.critic import NeuralCritic
from mendata_ray.method.remedies import remedies_for
from mendata_ray.method.remedies.base import Remedy
from mendata_ray.method.remedies.unaltered import Flag
from mendata_ray.method.views.backbones import Backbone
from mendata_ray.method.views.base import Layout, Origin, View
from mendata_ray.models.choice import settled, with_text_model
from mendata_ray.models.text import TextModel
from mendata_ray.models.weights import is_lite0_installed, to_arrays, weights_of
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
    # Whose stored scans may be used: the build that began this run, and then this one.
    builds: tuple[str | None, ...] = (None,)
    has_own_module: bool = False  # the user gave it, so no command can name it
    shortfall: str | None = None  # a warning: the preset's network could not be had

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
        return self.layout.coarse if self.critic.weighs_evidence else ()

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
    module: nn.Module | None  # see models/choice.py
    has_drawn_seed: bool = False
    text_model: TextModel | None = None  # if the user named one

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
        if self.weights or job.weights_origin == "lite0":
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
        if self.weights and self.module is None:
            storage.write_arrays(self.job.weights_url(), self.weights)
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
    begun, seed = stored.get("settings", {}), config.seed
    if seed is None:
        seed = begun.get("seed", 0 if config.format < 3 else None)
    if seed is None and storage.exists(state.cached(SEED)):
        seed = int(storage.read_json(state.cached(SEED)))
    seeded = config.model_copy(update={"seed": draw_seed() if seed is None else seed})
    config, view, shortfall = settled(seeded, module, storage, begun)
    view, text_model = with_text_model(config, view)
    if view is None and (former := _former_lite0(config, stored)):
        # The weights that it began with are in its folder, and a finished run needs none.
        is_needed = "finished" not in stored and not storage.exists(state.weights(former))
        weights, extractor_id = weights_of(config.extractor, storage) if is_needed else {}, former
    else:
        weights, extractor_id = _extractor(config, view, module, sources, storage)
    builds = tuple(dict.fromkeys([begun_with(storage, output), build_id()]))
    kind = views.kind_of(config.extractor) if view is None else Backbone
    layout = view.layout if isinstance(view, View) else kind.layout
    origin = kind.weights if view is None else "none"
    job = Job(mode, config, output, trusted, extractor_id, layout, origin, credentials(), builds)
    job = replace(job, has_own_module=module is not None, shortfall=shortfall)
    return Plan(job, intake, weights, view, seed is None, text_model)


def draw_seed() -> int:
    """Beyond guessing, and small enough for JSON and for the seeds that are made from it."""
    return secrets.randbits(46)


def _former_lite0(config: Config, stored: Mapping[str, Any]) -> str | None:
    """The extractor's id, if the folder's run used a package of weights that is now gone."""
    settings = config.extractor
    if views.kind_of(settings).weights != "lite0" or settings.weights not in (None, "imagenet"):
        return None
    ids = (own["fingerprint"] for own in stored.get("inputs", ()) if own["role"] == "extractor")
    return None if is_lite0_installed() else next(ids, None)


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
        facts += [repr(own), *[config.seed] * isinstance(view, View)]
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
            config.data.without("split", "max_inflation"),
        ]
    else:
        weights = weights_of(settings, storage)
    facts += [hashlib.sha256(array.tobytes()).hexdigest() for array in weights.values()]
    return weights, fingerprint_of(*facts)
