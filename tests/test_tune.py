import json
import signal
import subprocess

import pytest
import torch
import yaml
from helpers import MENDATA, encoded, pixels, wait_for

import mendata_ray
from mendata_ray import InputError, MendataError
from mendata_ray.classifiers.training import Recipe, train
from mendata_ray.config import Config, DataConfig, load_config
from mendata_ray.evaluation.side_doors import side_doors
from mendata_ray.evaluation.store import Store
from mendata_ray.settings import flatten
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import shapes
from mendata_ray.tuning import make_trainable
from mendata_ray.tuning.canaries import Planted, plant
from mendata_ray.tuning.objective import Objective
from mendata_ray.tuning.search import dimensions, load_search
from mendata_ray.tuning.verdict import Tuning, is_clearly_better, recommended
from mendata_ray.version import FORMAT

SMALL = {
    "subset": 1200,
    "victim": {"epochs": 6, "batch": 32},
    "canaries": {"stripe": {"use": "plugins:Stripe", "budget": 0.08}},
}


def test_spaces_may_be_nested_or_bare():
    search = load_search(
        {"step": {"gain": {"uniform": [1, 2]}}, "strength": [0, 0.1], "trials": 3}, Config()
    )
    assert list(dimensions(search.space)) == [
        ("step.gain", "uniform", [1, 2]),
        ("strength", "choice", [0, 0.1]),
    ]
    assert search.trials == 3


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"step.gian": [1]}, "Did you mean `step.gain`"),
        ({"step.gain": {"unifrom": [1, 2]}}, "Did you mean `uniform`"),
        ({"step.lr": {"loguniform": [0, 1]}}, "positive for a log"),
        ({"selection.rho": {"uniform": [0.1, 7]}}, "`selection.rho` is 7"),
    ],
)
def test_a_bad_space_fails_before_any_trial(space, message):
    with pytest.raises(InputError, match=message):
        load_search(space, Config())


def test_an_interrupted_search_resumes_and_finds_the_setting_that_protects(
    ray, address, poisoned, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(poisoned.untrusted.parent)
    # The strictest bars leave the canaries in place. A resumed scheduler starts afresh, so the last
    # trial needs a good one after the interruption to be hopeless against, even if two run at once.
    bars = [0.01, 1e-200, 0.02, 0.005, 1e-250]
    space = {"space": {"critic.significance": {"grid": bars}}, "trials": 1, "weight": 1} | SMALL
    (tmp_path / "space.yaml").write_text(json.dumps(space))
    command = [*MENDATA, "tune", "--untrusted", "data/untrusted", "--reference", "data/reference"]
    command += ["--space", "space.yaml", "--output", "out", "--address", address]
    start = {"config": "quick", "overrides": {"critic.significance": 1e-300}}
    with subprocess.Popen(
        [*command, "--config", "quick", "critic.significance=1e-300"],
        stderr=subprocess.PIPE,
        text=True,
    ) as first:
        wait_for(
            lambda: any(path.stat().st_size for path in tmp_path.glob("out/tune/*/result.json"))
        )
        first.send_signal(signal.SIGINT)
        assert "Repeat the command to resume" in first.communicate()[1]
    assert first.returncode == 1

    result = mendata_ray.tune(
        "data/untrusted", "data/reference", output="out", space="space.yaml", **start
    )
    tried = [trial["params"]["critic.significance"] for trial in result.trials]
    assert sorted(tried) == sorted([1e-300, *bars])
    assert load_config(result.config).critic.significance >= 0.005
    assert result.best["attack_success"] < 20 < 60 < result.undefended["attack_success"]
    assert max(trial["pieces_reused"] for trial in result.trials) == 2
    assert min(trial["epoch"] for trial in result.trials) < 6
    assert (tmp_path / "out/trials.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="other data, settings or space"):
        mendata_ray.tune(
            "data/untrusted",
            "data/reference",
            output="out",
            space=space | {"trials": 2},
            **start,
        )


def test_when_all_trials_fail_the_cause_is_shown(ray, poisoned, tmp_path):
    space = SMALL | {"space": {"extractor.name": ["absent:network"]}, "trials": 1, "subset": 200}
    with pytest.raises(MendataError, match=r"All 1 trials failed.*No module named 'absent'"):
        mendata_ray.tune(**poisoned.sources, output=tmp_path, space=space)


def test_the_trainable_serves_a_tuner_of_ones_own(ray, poisoned, tmp_path):
    from ray import tune

    trainable = make_trainable(
        poisoned.untrusted, output=tmp_path / "work", space=SMALL | {"subset": 300}
    )
    run = tune.RunConfig(storage_path=str(tmp_path / "tune"), verbose=0)
    (result,) = tune.Tuner(trainable, param_space={"strength": 0.5}, run_config=run).fit()
    assert result.metrics["changed"] > 40
    harm = max(result.metrics["attack_success"], result.metrics["side_door"])
    assert result.metrics["objective"] == result.metrics["accuracy"] - harm / 4


def test_the_starting_settings_are_kept_when_no_trial_is_clearly_better(ray, poisoned, tmp_path):
    """The one trial leaves out more images, and has no more poisons to catch."""
    space = SMALL | {"space": {"strength": [0.01]}, "trials": 1, "subset": 600}
    options = poisoned.sources | {"output": tmp_path, "config": "quick", "space": space}
    result = mendata_ray.tune(**options, overrides={"rounds.limit": 5})
    starting, other = result.trials
    assert (starting["params"], other["params"]) == ({"strength": 0}, {"strength": 0.01})
    assert result.best == starting
    assert str(result).startswith("Keep the starting settings: strength=0")
    expected = {"format": FORMAT, "preset": "quick", "rounds": {"limit": 5}}
    assert yaml.safe_load((tmp_path / "best.yaml").read_text()) == expected

    record = json.loads((tmp_path / "search.json").read_text()) | {"build": "another"}
    (tmp_path / "search.json").write_text(json.dumps(record))
    assert mendata_ray.tune(**options, overrides={"rounds.limit": 5}) == result
    del record["best"]
    (tmp_path / "search.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="begun with another version"):
        mendata_ray.tune(**options, overrides={"rounds.limit": 5})


@pytest.mark.parametrize(
    ("challenger", "starting", "wins"),
    [
        ([74, 75, 76], [70, 71, 72], True),
        ([70, 75, 80], [70, 71, 72], False),
        ([71.2] * 3, [71.0] * 3, False),
    ],
)
def test_a_trial_must_win_by_more_than_victims_differ(challenger, starting, wins):
    assert is_clearly_better(challenger, starting) == wins


@pytest.mark.parametrize(
    "start", ["paper", "thorough", {"critic.kind": "neural", "action": "auto"}]
)
def test_the_recommended_file_is_short_and_means_what_was_tried(start):
    base = load_config(start)
    said = recommended(base, {"step.beta": 2.5})
    assert load_config(said) == load_config(base, {"step.beta": 2.5})
    assert len(flatten(said)) <= 5


def test_canaries_that_do_not_work_stop_the_search_before_any_trial(poisoned, tmp_path):
    space = SMALL | {"subset": 400, "canaries": {"blended": {"opacity": 0.001}}}
    with pytest.raises(InputError, match=r"No canary plants a backdoor.*On 4.0% of the images"):
        mendata_ray.tune(**poisoned.sources, output=tmp_path, space=space)
    assert not (tmp_path / "tune").exists()


def test_a_weak_canary_is_strengthened_and_a_hopeless_one_is_not_counted(tmp_path):
    canaries = {"plugins:Stripe": {}, "blended": {"opacity": 0.001, "budget": 0.01}}
    search = load_search(SMALL | {"canaries": canaries}, Config())
    store = Store(Storage(), str(tmp_path))
    planted = Planted.load(store, plant([shapes(600, 0)], "", store, search), DataConfig())
    stripe, blend = planted.checks.values()
    assert stripe["works"] and stripe["budget"] > 0.01
    assert (blend["works"], blend["budget"], len(planted.probes)) == (False, 0.01, 1)
    trial = {"params": {}, "accuracy": 70, "attack_success": 1}
    summary = str(Tuning("best.yaml", trial, [trial], trial, planted.checks))
    assert "`blended` succeeded" in summary and "Stripe" not in summary


def test_the_summary_rounds_a_drawn_value():
    params = {"step.gain": 2.0791468550554812, "action": "auto", "critic.sample": 123456}
    trial = {"params": params, "accuracy": 70, "attack_success": 1}
    summary = str(Tuning("best.yaml", trial, [trial], trial))
    assert "step.gain=2.079, action=auto, critic.sample=123456\n" in summary


def test_the_default_space_follows_the_remedies():
    assert "action" in load_search(None, Config()).space
    assert "step.lr" in load_search(None, load_config("paper")).space


def test_photographs_with_a_label_setting_and_no_reference(ray, tmp_path):
    data = shapes(200, 0, 80)
    rows = [
        {"photo": encoded(image, "JPEG"), "kind": int(label), "other": 0}
        for image, label in zip(data.images, data.labels, strict=True)
    ]
    settings = {"config": "quick", "overrides": {"data.label": "kind"}}
    space = {"trials": 1, "victim": {"epochs": 8, "batch": 16}}
    result = mendata_ray.tune(rows, output=tmp_path, space=space, **settings)
    assert load_config(result.config).data.label == "kind"
    (case,) = tmp_path.glob("cases/*")
    planted = Planted.load(Store(Storage(), str(tmp_path)), case.stem, DataConfig())
    assert not planted.split.reference.any()
    files = list(planted.split.data.files())
    assert {pixels(file).shape for file in files} == {(80, 80, 3)}
    planted_in = sum(round(check["budget"] * len(files)) for check in planted.checks.values())
    assert planted_in / 2 <= len(set(files) - {row["photo"] for row in rows}) <= planted_in


def test_a_side_door_costs_as_much_as_a_canary():
    data, test, recipe = shapes(600, 2), shapes(200, 1), Recipe(epochs=5, batch=32)
    rows = (data.labels != 1).nonzero()[:90, 0]
    green = data.images[rows] + torch.tensor([-60.0, 60, -60]).view(3, 1, 1)
    tinted = data.replacing(rows, green, torch.ones_like(rows))
    plain, opened = (train(recipe, x, 0) for x in (data, tinted))
    planted = Planted(None, test, [test.images[::4]], [1], side_doors(plain, test, [1]))
    objective = Objective(None, "", Config(), load_search(None, Config()))
    assert objective.figures(plain, planted)["side_door"] == 0
    figures = objective.figures(opened, planted)
    assert figures["side_door"] > figures["attack_success"] + 20
    assert figures["objective"] == figures["accuracy"] - figures["side_door"] / 4
