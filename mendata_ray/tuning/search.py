"""A search's settings, and its space of config keys. docs/tune.md explains them."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from mendata_ray.config import Config, load_config
from mendata_ray.errors import InputError
from mendata_ray.evaluation.experiment import Entries, VictimConfig, build_attack
from mendata_ray.settings import Section, Tree, keys_of, read_yaml, suggest, validate

RANGES = ("uniform", "loguniform", "randint")
DISTRIBUTIONS = ("choice", "grid", *RANGES)
SpaceLike = str | os.PathLike[str] | Mapping[str, Any] | None


FILTER_SPACE = {
    "action": ["auto", "perturb", "quarantine"],
    "step.gain": {"uniform": [1, 5]},
    "step.limit": [16, 24, 32],
    "strength": [0, 0.02, 0.05],
}
WRONG_LABELS: Entries = {"badnets": {"budget": 0.02}, "blended": {"budget": 0.02, "opacity": 0.2}}


class Search(Section):
    format: Literal[1] = 1
    space: dict[str, Any] = Field(min_length=1)
    trials: PositiveInt = 8
    seed: NonNegativeInt = 0
    subset: Annotated[int, Field(ge=100)] = 5000
    weight: NonNegativeFloat = 0.25
    victim: VictimConfig = VictimConfig()
    canaries: Entries = Field(default=WRONG_LABELS | {"stripes": {}}, min_length=1)


def load_search(space: SpaceLike, base: Config, defaults: Tree | None = None) -> Search:
    """A file or mapping with a `space`, or just the space."""
    origin, tree = "space", dict(space) if isinstance(space, Mapping) else {}
    if space is not None and not isinstance(space, Mapping):
        origin, tree = str(space), read_yaml(Path(space).expanduser())
    if "space" not in tree:
        searched = {k: tree.pop(k) for k in list(tree) if k not in Search.model_fields}
        tree |= {"space": searched} if searched else {}
    search = validate(Search, {"space": _usual_space(base), **(defaults or {}), **tree}, origin)
    for name, options in search.canaries.items():
        build_attack(name, options)
    for key, _, values in dimensions(search.space):
        for value in values:  # a wrong key or bound fails now, and not in every trial
            load_config(base, {key: value})
    return search


def _usual_space(base: Config) -> Tree:
    """What a search varies unless it is told. The right step depends on the extractor's scale."""
    if base.step.kind == "filter":
        return FILTER_SPACE
    return {"step.lr": {"loguniform": [base.step.lr / 8, base.step.lr * 8]}, "step.beta": [1, 2, 3]}


def dimensions(space: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str, list[Any]]]:
    """(config key, distribution, its values or bounds). A plain list is a choice."""
    for name, entry in space.items():
        key = f"{prefix}{name}"
        if not isinstance(entry, Mapping):
            entry = {"choice": entry if isinstance(entry, list) else [entry]}
        if any(known.startswith(f"{key}.") for known in keys_of(Config)) and "choice" not in entry:
            yield from dimensions(entry, f"{key}.")
            continue
        kind, values = next(iter(entry.items()), ("", None))
        if len(entry) != 1 or kind not in DISTRIBUTIONS:
            raise InputError(
                f"`space.{key}` needs one distribution. {suggest(str(kind), DISTRIBUTIONS)}"
            )
        if not isinstance(values, list) or not values:
            raise InputError(f"`space.{key}.{kind}` must be a list.")
        if kind in RANGES:
            numeric = len(values) == 2 and all(isinstance(value, int | float) for value in values)
            if not numeric or values[0] >= values[1] or (kind == "loguniform" and values[0] <= 0):
                raise InputError(
                    f"`space.{key}.{kind}` must be [low, high], and positive for a log."
                )
        yield key, kind, values


def param_space(search: Search) -> dict[str, Any]:
    from ray import tune

    samplers: dict[str, Any] = {
        "choice": tune.choice,
        "grid": tune.grid_search,
        "uniform": lambda bounds: tune.uniform(*bounds),
        "loguniform": lambda bounds: tune.loguniform(*bounds),
        "randint": lambda bounds: tune.randint(bounds[0], bounds[1] + 1),
    }
    return {key: samplers[kind](values) for key, kind, values in dimensions(search.space)}
