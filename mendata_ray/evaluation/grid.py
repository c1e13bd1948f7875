"""From an experiment to its rows of trials, and from finished trials to figures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import fmean, stdev
from typing import Any

import torch

from mendata_ray.errors import InputError
from mendata_ray.evaluation.defences import Defence
from mendata_ray.evaluation.defences.asd import Asd
from mendata_ray.evaluation.defences.baselines import ReferenceOnly, Undefended
from mendata_ray.evaluation.defences.purifier import Mendata
from mendata_ray.evaluation.experiment import Experiment, build_arm, build_attack
from mendata_ray.evaluation.store import Store
from mendata_ray.evaluation.trials import Case, Defended, Trial
from mendata_ray.settings import suggest

FLOOR, UNDEFENDED = "unpoisoned", "none"
NEED_A_REFERENCE = (ReferenceOnly, Asd)
WORKS = 20  # points of success over the floor, below which an attack proves nothing
CRAFT_SEEDS = 1_000_000  # apart from the victims' seeds: an attacker does not know those


@dataclass(frozen=True)
class Row:
    attack: str
    reference: str | None
    defence: str
    trials: list[Trial]
    match: str | None = None  # the defence whose accuracy this one is a candidate to equal
    setting: str = ""


def check(experiment: Experiment) -> None:
    """Refuse bad settings before any data is loaded."""
    for name, options in experiment.attacks.items():
        build_attack(name, options)
    for name, options in experiment.defences.items():
        arm = build_arm(name, options)
        if isinstance(arm.defence, Mendata):
            arm.defence.settings.decisive()
        if arm.match and arm.match.defence not in experiment.defences:
            raise InputError(
                f"`defences.{name}` is matched to `{arm.match.defence}`, which is not run."
            )


def check_for_captions(experiment: Experiment) -> None:
    """The classes that attacks are given would tell a defence the target."""
    needs_classes = {
        "source": experiment.source is not None,
        "subset.class_sizes": bool(experiment.subset.class_sizes),
    }
    for name, config in experiment.references.items():
        needs_classes[f"references.{name}"] = "knn" in config.detector
    for name, options in experiment.attacks.items():
        needs_classes[f"attacks.{name}"] = build_attack(name, options).needs_classes
    for name, options in experiment.defences.items():
        kind = type(build_arm(name, options).defence)
        needs_classes[f"defences.{name}"] = kind.needs_classes or kind.train is not Defence.train
    if refused := next((key for key, does in needs_classes.items() if does), None):
        raise InputError(f"`{refused}` needs classes, and this set has captions. Leave it out.")


def rows(experiment: Experiment, basis: str, classes: list[str]) -> Iterator[Row]:
    arms = {name: build_arm(name, options) for name, options in experiment.defences.items()}
    for attack, options in experiment.attacks.items():
        cases = [
            Case(basis, build_attack(attack, options), *_pair(experiment, classes, seed), seed)
            for seed in range(
                CRAFT_SEEDS + 1000 * experiment.seed,
                CRAFT_SEEDS + 1000 * experiment.seed + experiment.crafts,
            )
        ]
        first = 1000 * experiment.seed
        runs = [
            (case, first + craft * experiment.victims + victim)
            for craft, case in enumerate(cases)
            for victim in range(experiment.victims)
        ]
        for name, poisoned in ((FLOOR, False), (UNDEFENDED, True)):
            yield Row(
                attack, None, name, [Trial(case, None, poisoned, seed) for case, seed in runs]
            )
        for reference, config in experiment.references.items():
            for name, arm in arms.items():
                if isinstance(arm.defence, Undefended) or not _wanted(
                    arm.only, experiment, attack, reference
                ):
                    continue
                if config.detector == "none" and isinstance(arm.defence, NEED_A_REFERENCE):
                    continue
                variants: dict[str, Defence] = {"": arm.defence}
                if match := arm.match:
                    variants = {
                        f"{match.option} {v:g}": replace(arm.defence, **{match.option: v})
                        for v in match.values
                    }
                for setting, defence in variants.items():
                    trials = [
                        Trial(case, Defended(case, config, defence), True, seed)
                        for case, seed in runs
                    ]
                    yield Row(
                        attack, reference, name, trials, match.defence if match else None, setting
                    )
                if arm.control:
                    trials = [
                        Trial(case, Defended(case, config, arm.defence, True), True, seed)
                        for case, seed in runs
                    ]
                    yield Row(attack, reference, f"{name}, control", trials)


def _wanted(only: list[str], experiment: Experiment, attack: str, reference: str) -> bool:
    """`only` narrows the attacks if it names any, and the references if it names anything else."""
    attacks = [name for name in only if name in experiment.attacks]
    references = [name for name in only if name not in attacks]
    return (not attacks or attack in attacks) and (not references or reference in references)


def _pair(experiment: Experiment, classes: list[str], seed: int) -> tuple[int, int]:
    """Source and target: as configured, by name or number, or else drawn for each crafting."""
    chosen: list[int | None] = []
    for key, value in (("source", experiment.source), ("target", experiment.target)):
        if str(value) in classes:
            chosen.append(classes.index(str(value)))
        elif value is None or (isinstance(value, int) and 0 <= value < len(classes)):
            chosen.append(value)
        else:
            raise InputError(
                f"`{key}` is {value!r}, which is not a class. {suggest(str(value), classes)}"
            )
    if chosen[0] is not None and chosen[0] == chosen[1]:
        raise InputError("`source` and `target` must be different classes.")
    order = torch.randperm(len(classes), generator=torch.Generator().manual_seed(seed)).tolist()
    free = (number for number in order if number not in chosen)
    source, target = (next(free) if number is None else number for number in chosen)
    return source, target


def figures(rows: list[Row], experiment: Experiment, store: Store) -> list[dict[str, Any]]:
    table = [_figures(row, store) for row in rows]
    by_name = {(r["attack"], r["reference"], r["defence"]): r for r in table}
    candidates: dict[tuple[Any, ...], list[tuple[float, int]]] = {}
    for index, row in enumerate(rows):
        goal = by_name.get((row.attack, row.reference, row.match or ""))
        gap = abs(table[index]["accuracy"] - goal["accuracy"]) if goal else 0
        candidates.setdefault((row.attack, row.reference, row.defence), []).append((gap, index))
    table = [table[min(options)[1]] for options in candidates.values()]
    for entry in table:
        floor, bare = (by_name[entry["attack"], None, name] for name in (FLOOR, UNDEFENDED))
        entry["floor"] = floor["attack_success"]
        entry["attack_works"] = bare["attack_success"] >= floor["attack_success"] + WORKS
        for known in experiment.published:
            same = (known.attack, known.defence) == (entry["attack"], entry["defence"])
            if same and known.reference in (None, entry["reference"]):
                entry["published"] = {
                    "accuracy": known.accuracy,
                    "attack_success": known.attack_success,
                }
    return table


def _figures(row: Row, store: Store) -> dict[str, Any]:
    results = [store.storage.read_json(store.url("trials", trial.id)) for trial in row.trials]
    entry: dict[str, Any] = {
        k: getattr(row, k) for k in ("attack", "reference", "defence", "setting")
    }
    entry |= {"seeds": [trial.seed for trial in row.trials], "trials": results}
    for name in (name for name in results[0] if all(name in result for result in results)):
        values = [result[name] for result in results]
        entry |= {name: fmean(values), f"{name}_sd": stdev(values) if len(values) > 1 else None}
    jobs = {trial.defended.id: trial.defended for trial in row.trials if trial.defended}
    if jobs:
        facts = [store.load("splits", id)[1] for id in jobs]
        entry |= {k: fmean(f[k] for f in facts) for k in ("poisons_changed", "clean_changed")}
        if moved := [f for f in facts if "change_rms" in f]:
            entry["change_rms"] = fmean(f["change_rms"] for f in moved)
            entry["largest_change_rms"] = max(f["largest_change_rms"] for f in moved)
        if chosen := [job for job in jobs.values() if job.reference.detector != "none"]:
            splits = [store.load("splits", job.undefended.id)[1] for job in chosen]
            entry |= {k: fmean(s[k] for s in splits) for k in ("precision", "recall")}
        entry["seconds"] += fmean(f["seconds"] for f in facts)
        entry["runs"] = [
            {k: f[k] for k in ("evidence", "findings", "warnings")}
            for f in facts
            if "evidence" in f
        ]
    return entry
