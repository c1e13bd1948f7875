"""An experiment's settings. docs/evaluate.md explains each key."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, get_type_hints

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveInt, TypeAdapter, ValidationError

from mendata_ray.catalogue import ATTACKS, DEFENCES
from mendata_ray.classifiers.training import Recipe
from mendata_ray.config import DataConfig, Share, StorageConfig
from mendata_ray.errors import InputError
from mendata_ray.evaluation.attacks import Attack
from mendata_ray.evaluation.defences import Defence
from mendata_ray.method.views.backbones import load_object
from mendata_ray.settings import Section, Tree, merge, read_yaml, suggest, validate

T = TypeVar("T")
NAMED = ("attacks", "references", "defences")
Entries = dict[str, dict[str, Any] | None]  # by the name that the table shows: options and `use`


class VictimConfig(Section):
    network: Literal["small", "resnet18"] = "small"
    epochs: PositiveInt | None = None
    batch: PositiveInt = 128
    compile: bool = False
    gpus: Share = 1.0

    def recipe(self, device: str = "cpu") -> Recipe:
        epochs = self.epochs or {"small": 12, "resnet18": 40}[self.network]
        return Recipe(self.network, epochs, self.batch, device, self.compile)


class ReferenceConfig(Section):
    detector: Literal["simulated", "knn-kappa", "deep-knn", "random", "none"] = "simulated"
    q: Share = 1.0
    r: Annotated[float, Field(gt=0, lt=1)] = 0.1
    kappa: PositiveInt | None = None
    extractor: dict[str, Any] = Field(default={"name": "spectrum"})


class SubsetConfig(Section):
    train: PositiveInt | None = None
    test: PositiveInt | None = None
    class_sizes: list[Share] | None = None  # cycled over the classes: the share of each to keep


class Published(NamedTuple):
    attack: str
    reference: str | None
    defence: str
    accuracy: float
    attack_success: float


class Experiment(Section):
    format: Literal[1] = 1
    title: str = "Evaluation"
    seed: NonNegativeInt = 0
    crafts: PositiveInt = 1
    victims: PositiveInt = 3
    source: int | str | None = None
    target: int | str | None = None
    subset: SubsetConfig = SubsetConfig()
    victim: VictimConfig = VictimConfig()
    attacks: Entries = Field(default={"badnets": None}, min_length=1)
    references: dict[str, ReferenceConfig] = Field(
        default={"clean": ReferenceConfig()}, min_length=1
    )
    defences: Entries = Field(
        default=dict.fromkeys(["reference-only", "gaussian", "jpeg", "mendata"])
    )
    published: list[Published] = Field(default=[])
    data: DataConfig = DataConfig()
    storage: StorageConfig = StorageConfig()


@dataclasses.dataclass(frozen=True)
class Arm:
    """A defence, with the options that every defence has."""

    defence: Defence
    only: list[str]  # the attacks and references that it is run for; empty for all
    match: "Match | None"
    control: bool = False  # it gets a second row: see control.py


class Match(Section):
    """Try each value of `option`, and report the one whose accuracy is nearest `defence`'s."""

    defence: str
    option: str
    values: list[float] = Field(min_length=1)


def load_experiment(
    config: str | os.PathLike[str] | Mapping[str, Any] | None,
    scale: str | None,
    overrides: Mapping[str, Any] | None,
) -> Experiment:
    origin, tree = "settings", dict(config) if isinstance(config, Mapping) else {}
    if config is not None and not isinstance(config, Mapping):
        origin, tree = str(config), read_yaml(Path(config).expanduser())
    scales = tree.pop("scales", None) or {}
    if scale is not None and scale not in scales:
        raise InputError(
            f"{origin} has no scale `{scale}`. Its scales: {', '.join(scales) or 'none'}."
        )
    settings = Experiment().model_dump(include=set(NAMED) - set(tree))
    ever_named = set()
    for changes in (tree, scales.get(scale) or {}, overrides or {}):
        settings = _amend(settings, changes)
        if isinstance(settings.get("attacks"), Mapping):
            ever_named |= set(settings["attacks"])
    experiment = validate(Experiment, settings, origin)
    return _forget(experiment, ever_named - {*experiment.attacks, *experiment.references})


def _forget(experiment: Experiment, dropped: set[str]) -> Experiment:
    """Take dropped attacks out of each `only`, where they would pass for references."""
    defences: Entries = {}
    for name, options in experiment.defences.items():
        only = _listed((options or {}).get("only"))
        left = [entry for entry in only if entry not in dropped]
        if left == only:
            defences[name] = options
        elif any(entry in experiment.attacks for entry in left):
            defences[name] = (options or {}) | {"only": left}
    return experiment.model_copy(update={"defences": defences})


def _amend(tree: Tree, changes: Mapping[str, Any]) -> Tree:
    """Under a NAMED key, a list chooses entries, a mapping amends them, and `false` drops one."""
    chosen = {key: names for key in NAMED if isinstance(names := changes.get(key), list)}
    for key, names in chosen.items():
        tree = tree | {key: {str(name): tree.get(key, {}).get(name) for name in names}}
    tree = merge(tree, {key: value for key, value in changes.items() if key not in chosen})
    for key in NAMED:
        if isinstance(tree.get(key), Mapping):
            tree[key] = {
                name: value or {} for name, value in tree[key].items() if value is not False
            }
    return tree


def build_attack(name: str, options: Mapping[str, Any] | None) -> Attack:
    return _build(Attack, "attacks", ATTACKS, name, dict(options or {}))  # type: ignore[type-abstract]


def build_arm(name: str, options: Mapping[str, Any] | None) -> Arm:
    options = dict(options or {})
    only, match = options.pop("only", None), options.pop("match", None)
    # A user's defence may have had a field of this name before the option existed.
    own = get_type_hints(_kind(Defence, "defences", DEFENCES, name, options.get("use", name)))
    control = False if "control" in own else options.pop("control", False)
    defence = _build(Defence, "defences", DEFENCES, name, options)
    if not isinstance(control, bool):
        raise InputError(f"`defences.{name}.control` is {control!r}. Give true or false.")
    if control and (match is not None or type(defence).train is not Defence.train):
        raise InputError(
            f"`defences.{name}.control` is for a defence with one setting, that acts before "
            "training. Leave it out."
        )
    if match is not None:
        match = validate(Match, match, f"defences.{name}.match")
        _build(
            Defence,
            "defences",
            DEFENCES,
            name,
            options | {"use": type(defence), match.option: match.values[0]},
        )
    return Arm(defence, _listed(only), match, control)


def _listed(only: str | list[str] | None) -> list[str]:
    return [only] if isinstance(only, str) else only or []


def _kind(
    base: type[T], section: str, known: Mapping[str, tuple[str, str]], name: str, kind: Any
) -> type[T]:
    if isinstance(kind, str):
        if kind not in known and ":" not in kind:
            raise InputError(f"`{section}` has no `{kind}`. {suggest(kind, known)}")
        kind = load_object(
            f"mendata_ray.evaluation.{section}.{known[kind][0]}" if kind in known else kind
        )
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(
            f"`{section}.{name}` must be a subclass of {base.__module__}.{base.__name__}."
        )
    return kind


def _build(
    base: type[T], section: str, known: Mapping[str, tuple[str, str]], name: str, options: Tree
) -> T:
    kind = _kind(base, section, known, name, options.pop("use", name))
    fields = get_type_hints(kind)
    for option, value in options.items():
        key = f"{section}.{name}.{option}"
        if option not in fields:
            hint = suggest(option, fields) if fields else "It has no options."
            raise InputError(f"unknown setting `{key}`. {hint}")
        try:
            lenient = ConfigDict(arbitrary_types_allowed=True)
            options[option] = TypeAdapter(fields[option], config=lenient).validate_python(value)
        except ValidationError as error:
            raise InputError(f"`{key}` is {value!r}: {error.errors()[0]['msg']}.") from None
    try:
        return kind(**options)
    except TypeError as error:
        raise InputError(f"`{section}.{name}`: {error}.") from None
