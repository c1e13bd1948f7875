"""The evaluation's protocol, from settings to the table."""

import csv
import re

import pytest
import torch
from helpers import ROOT

import mendata_ray
from mendata_ray import InputError
from mendata_ray.classifiers.training import Labelled, Recipe
from mendata_ray.evaluation import grid
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.copies import NearCopies
from mendata_ray.evaluation.captions import Captions
from mendata_ray.evaluation.control import misplaced
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.experiment import ReferenceConfig, build_arm, load_experiment
from mendata_ray.evaluation.references import choose_reference, simulated
from mendata_ray.evaluation.store import Store
from mendata_ray.settings import read_yaml
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import captioned_shapes, shapes

EXPERIMENTS = sorted((ROOT / "configs/evaluate").rglob("*.yaml"))


def test_a_whole_evaluation_with_the_users_own_classes_resumes(ray, tmp_path):
    data = shapes(1250, seed=0)
    config = {
        "source": 0,
        "target": 1,
        "victims": 2,
        "victim": {"epochs": 6, "batch": 32},
        "references": {"none": {"detector": "none"}},
        "attacks": {"stripe": {"use": "plugins:Stripe", "budget": 0.08}},
        "defences": {
            "ours": {
                "use": "mendata",
                "overrides": {"action": "quarantine", "engine.workers": 1},
                "control": True,
            },
            "=poster": {
                "use": "plugins:Posterise",
                "match": {"defence": "ours", "option": "levels", "values": [1, 64]},
            },
        },
        "published": [["stripe", None, "ours", 99, 1]],
        "scales": {"desk": {}},
    }
    options = {"output": tmp_path, "config": config, "scale": "desk"}
    first = mendata_ray.evaluate((data.images, data.labels), **options)
    floor, bare, ours, control, poster = first.rows
    assert floor["attack_success"] < 10 < 80 < bare["attack_success"]
    assert ours["attack_success"] < 10
    assert ours["poisons_changed"] > 95 > 5 > ours["clean_changed"]
    assert (control["defence"], control["poisons_changed"]) == ("ours, control", 0)
    assert control["attack_success"] > 80
    assert (ours["seeds"], ours["attack_works"], poster["setting"]) == ([0, 1], True, "levels 64")
    assert not {"precision", "recall"} & ours.keys()  # those describe a reference
    assert "| Side door " in first.table
    assert "not a reproduction" in first.table
    assert re.search(r"\| ours .* ± .*\| 99.0 / 1.0", first.table)
    assert (
        list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))[4]["defence"]
        == "'=poster"
    )

    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*.*")}
    results = {path.name: path.read_bytes() for path in tmp_path.glob("results.*")}
    dud = {"attacks.dud": {"use": "blended", "opacity": 0}, "defences": [], "victims": 1}
    second = mendata_ray.evaluate((data.images, data.labels), overrides=dud, **options)
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert [row["attack_works"] for row in second.rows] == [True, True, False, False]
    assert "dud †" in second.table
    assert {path.name: path.read_bytes() for path in tmp_path.glob("earlier/1/*")} == results


def test_a_backdoor_in_captions_works_on_the_tower_and_is_removed(team, tmp_path):
    data, captions = captioned_shapes(1000, seed=0)
    pairs = {"image": data.images, "caption": captions}
    config = {
        "victims": 1,
        "victim": {"epochs": 8, "batch": 32},
        "references": {"none": {"detector": "none"}},
        "attacks": {"patch": {"budget": 0.06, "size": 0.2}},
        "defences": ["mendata"],
    }
    result = mendata_ray.evaluate(pairs, output=tmp_path, config=config, progress=False)
    floor, bare, ours = result.rows
    assert max(floor["attack_success"], ours["attack_success"]) < 10 < 60 < bare["attack_success"]
    assert ours["accuracy"] > floor["accuracy"] - 10 > 40  # chance is 5
    assert [x["label"] for x in ours["runs"][0]["findings"]] == ["banana"]
    assert "zero-shot, as `banana`" in result.table
    for key, names in {"defences": ["epic"], "attacks": ["narcissus"]}.items():
        with pytest.raises(InputError, match=f"`{key}.{names[0]}` needs classes"):
            mendata_ray.evaluate(pairs, output=tmp_path, config=config | {key: names})


def test_a_moved_image_borrows_a_caption_and_the_others_keep_theirs(tmp_path):
    data, names = captioned_shapes(200, seed=0)
    data, store = Labelled(data.images, torch.arange(200), 200), Store(Storage(), str(tmp_path))
    captions, train, _ = Captions.of(data[:150], data[150:], names, "Red  Ring", store)
    assert train.labels.tolist() == ["red ring" in said for said in names[:150]]
    assert [captions.texts[i] for i in captions.of_train(train.labels)] == names[:150]
    moved = {captions.texts[i] for i in captions.of_train(torch.ones(150, dtype=torch.long))}
    assert all("red ring" in said for said in moved)


def test_near_copies_are_crops_of_the_one_probe():
    train, test = shapes(200, seed=0), shapes(40, seed=1)
    poison = NearCopies(budget=0.05).craft(Scene(train, test, 0, 1, Recipe(), seed=0))
    nearest = torch.cdist(poison.images.flatten(1).float(), test.images.flatten(1).float()).argmin(
        1
    )
    assert (test.images[nearest] == poison.probes).all()
    assert (len(poison.images.unique(dim=0)), poison.labels.tolist()) == (10, [1] * 10)


def test_the_control_makes_the_same_changes_to_clean_images_alone():
    rows = torch.arange(100)
    data = Labelled(
        torch.full((100, 3, 4, 4), 100).byte() + rows.byte().view(-1, 1, 1, 1), rows, 100
    )
    before, poisoned = Split.whole(data, rows >= 80), rows < 10
    changed = data.replacing(rows[:6], data.images[:6] - rows[1:7].view(-1, 1, 1, 1), rows[1:7])
    control = misplaced(
        before, Split(changed, before.reference, (rows < 6) | (rows > 8)), poisoned, 0
    )
    changes = (data.images - control.data.images)[:, 0, 0, 0]
    assert sorted(changes[control.kept].tolist()) == [0] * 91 + [1, 2, 3, 4, 5, 6]
    assert not control.treated(data)[poisoned | before.reference].any()
    assert torch.equal(control.data.labels, data.labels)


@pytest.mark.parametrize("defence", [{"epic": {"control": True}}, {"jpeg": {"control": "yes"}}])
def test_a_control_that_would_mean_nothing_is_refused(defence):
    with pytest.raises(InputError, match="control"):
        grid.check(load_experiment({"defences": defence}, None, None))


def test_a_users_own_option_called_control_stays_theirs():
    arm = build_arm("dial", {"use": "plugins:Dial", "control": 0.5})
    assert (arm.defence.control, arm.control) == (0.5, False)


def test_another_build_measures_again(team, tmp_path, monkeypatch):
    data = shapes(100, seed=0)
    config = {"victims": 1, "victim": {"epochs": 1}, "attacks": ["blended"], "defences": []}
    for count, number in ((2, "8.0"), (4, "9.0")):
        monkeypatch.setattr("mendata_ray.version.__version__", number)
        mendata_ray.evaluate((data.images, data.labels), output=tmp_path, config=config)
        assert len(list(tmp_path.glob("trials/*"))) == count


def test_without_a_reference_the_defences_that_need_one_are_left_out():
    experiment = load_experiment({"references": {"none": {"detector": "none"}}}, None, None)
    names = {row.defence for row in grid.rows(experiment, "", list("abc"))}
    assert ("mendata" in names, "reference-only" in names) == (True, False)


@pytest.mark.parametrize("attack", ["badnets", "blended", "tint"])
def test_choosing_one_attack_gives_the_rows_that_it_has_among_all(attack):
    config = {
        "attacks": dict.fromkeys(["badnets", "blended", "tint"]),
        "defences": {
            "jpeg": {"only": ["badnets", "blended"]},
            "gaussian": {"only": ["clean", "tint"]},
            "epic": {"only": "tint"},
        },
    }

    def defences(overrides):
        rows = grid.rows(load_experiment(config, None, overrides), "", list("abc"))
        return [row.defence for row in rows if row.attack == attack and row.reference]

    expected = ["gaussian", "epic"] if attack == "tint" else ["jpeg"]
    assert defences(None) == defences({"attacks": [attack]}) == expected


def test_simulated_detector_follows_the_papers_formula():
    poisoned = torch.arange(50_000) < 500
    reference = simulated(poisoned, 0.991, 0.1, torch.Generator().manual_seed(0))
    assert [int((reference & side).sum()) for side in (~poisoned, poisoned)] == [4950, 44]


def test_knn_kappa_takes_kappa_from_each_class():
    data, config = shapes(200, 0), ReferenceConfig(detector="knn-kappa", kappa=7)
    reference = choose_reference(config, data, torch.zeros(200, dtype=torch.bool), 0, "cpu")
    assert data.labels[reference].bincount().tolist() == [7] * 4


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"attacks": ["badnet"]}, "Did you mean `badnets`"),
        ({"attacks": {"badnets": {"budgit": 1}}}, "Did you mean `budget`"),
        ({"defences": {"jpeg": {"quality": "high"}}}, "`defences.jpeg.quality` is 'high'"),
        ({"defences": ["plugins:Stripe"]}, "must be a subclass"),
        ({"defences": {"mendata": {"overrides": {"strenght": 1}}}}, "Did you mean `strength`"),
    ],
)
def test_bad_settings_fail_before_any_data_is_read(tmp_path, config, message):
    with pytest.raises(InputError, match=message):
        mendata_ray.evaluate(tmp_path / "absent", output=tmp_path, config=config)


@pytest.mark.parametrize("path", EXPERIMENTS, ids=lambda path: path.stem)
def test_shipped_experiments_are_valid_at_every_scale(path, monkeypatch):
    monkeypatch.chdir(ROOT)
    for scale in (None, *read_yaml(path).get("scales", ())):
        grid.check(load_experiment(path, scale, None))
    experiment = load_experiment(path, None, {"source": None, "target": None})
    rows = {(r.attack, r.reference, r.defence) for r in grid.rows(experiment, "", list("abc"))}
    assert {known[:3] for known in experiment.published} <= rows
