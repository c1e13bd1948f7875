"""Whether a search has found anything better than its starting settings, and how that is said."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, variance
from typing import Any

from scipy import stats

from mendata_ray.config import Config, load_config, presets
from mendata_ray.redaction import redact
from mendata_ray.settings import Tree, flatten, merge
from mendata_ray.tuning.canaries import describe
from mendata_ray.version import FORMAT

Trial = dict[str, Any]
CONFIDENCE = 0.95
LEAST_NOISE = 0.5  # points of the objective. A few victims can agree closely by chance


@dataclass(frozen=True)
class Tuning:
    config: str  # best.yaml, for `purify(config=…)`
    best: Trial
    trials: list[Trial] = field(repr=False)
    undefended: dict[str, float] = field(repr=False)
    canaries: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, config: str, record: Mapping[str, Any]) -> "Tuning":
        canaries = record.get("canaries", {})
        return cls(config, record["best"], record["trials"], record["undefended"], canaries)

    def __str__(self) -> str:
        settings = ", ".join(
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in self.best["params"].items()
        )
        starting = [trial for trial in self.trials if trial.get("starting")]
        if self.best.get("starting"):
            lines = [
                f"Keep the starting settings: {settings}",
                f"None of the {len(self.trials) - 1} other trials beat them by more than victims "
                "differ by chance.",
                f"  starting settings: {_figures(self.best)}",
            ]
        else:
            lines = [f"Best of {len(self.trials)} trials: {settings}", f"  {_figures(self.best)}"]
            lines += [f"  starting settings: {_figures(trial)}" for trial in starting]
        lines.append(f"  undefended: {_figures(self.undefended)}")
        lines += [
            f"Warning: {describe(name, check)} That canary was not counted."
            for name, check in self.canaries.items()
            if not check["works"]
        ]
        if failed := [trial["error"] for trial in self.trials if "error" in trial]:
            lines.append(f"Warning: {len(failed)} trial(s) failed, the first with: {failed[0]}")
        return "\n".join([*lines, f"Use it with: mendata purify --config {redact(self.config)}"])


def _figures(trial: Mapping[str, Any]) -> str:
    parts = [f"accuracy {trial['accuracy']:.1f}%", f"canary success {trial['attack_success']:.1f}%"]
    if "side_door" in trial:
        parts.append(f"side door +{trial['side_door']:.1f}")
    if trial.get("changed"):
        parts.append(f"{trial['changed']:.1f}% of the images treated")
    return ", ".join(parts)


def is_clearly_better(challenger: Sequence[float], starting: Sequence[float]) -> bool:
    """By Student's one-sided test, on as many victims' objectives of each."""
    error = ((variance(challenger) + variance(starting)) / len(starting)) ** 0.5
    noise = stats.t.ppf(CONFIDENCE, 2 * len(starting) - 2) * error
    return bool(fmean(challenger) - fmean(starting) > max(noise, LEAST_NOISE))


def recommended(base: Config, params: Mapping[str, Any]) -> Tree:
    """What best.yaml says: the preset, the user's own changes to it, and the searched keys."""
    wanted = flatten(load_config(base, params).shareable())

    def missing(said: Tree) -> Tree:
        meant = flatten(load_config(said).shareable())
        return {key: value for key, value in wanted.items() if meant[key] != value}

    def starting_from(preset: str) -> Tree:
        said = {"format": FORMAT, "preset": preset}
        kinds = {key: x for key, x in missing(said).items() if key.endswith(".kind")}
        return said | kinds | missing(said | kinds)  # a kind of critic brings its own defaults

    return merge(merge({}, min(map(starting_from, presets()), key=len)), params)
