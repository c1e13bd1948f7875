import math
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import stats
from torch.nn import functional as F

from mendata_ray import InputError
from mendata_ray.catalogue import ATTACKS
from mendata_ray.classifiers.training import Recipe, infer, train
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.base import COVER
from mendata_ray.evaluation.attacks.informed import Copy
from mendata_ray.evaluation.attacks.matching import weight_gradient
from mendata_ray.evaluation.attacks.radioactive import fisher, log_p_values, trace
from mendata_ray.evaluation.experiment import build_attack
from mendata_ray.evaluation.side_doors import side_doors
from mendata_ray.synthetic import shapes

SCENE = Scene(shapes(200, 0), shapes(80, 1), 0, 1, Recipe(epochs=3, batch=32), seed=0)
BRIEF = {"steps": 12, "restarts": 1, "retrains": 0}


def craft(name, **options):
    poison = build_attack(name, {"budget": 0.08} | options).craft(SCENE)
    return poison, poison.images.float() - SCENE.train.images[poison.rows]


@pytest.fixture(scope="module")
def surrogate():
    return train(SCENE.recipe, SCENE.train, SCENE.seed)


@pytest.mark.parametrize("name", ["gradient-matching", "sleeper-agent"])
def test_matching_aligns_gradients_within_the_bound(surrogate, name):
    poison, delta = craft(name, epsilon=10, **BRIEF | {"steps": 40})
    assert delta.abs().max() == 10
    assert poison.labels.tolist() == SCENE.train.labels[poison.rows].tolist() == [1] * 16
    goal = weight_gradient(surrogate, poison.probes, 1)
    clean, poisoned = (
        F.cosine_similarity(goal, weight_gradient(surrogate, x, 1), 0)
        for x in (SCENE.train.images[poison.rows], poison.images)
    )
    assert poisoned > clean + 0.02


def test_a_focused_goal_has_little_of_what_any_image_would_ask(surrogate):
    goal, other = SCENE.source_images()[:1], SCENE.train.images[SCENE.train.labels == SCENE.source]
    plain, focused = (
        build_attack(name, {}).wanted_gradient(SCENE, goal, surrogate)
        for name in ("gradient-matching", "focused-matching")
    )
    usual = weight_gradient(surrogate, other, SCENE.target)
    assert abs(F.cosine_similarity(focused, usual, 0)) < 0.1 < F.cosine_similarity(plain, usual, 0)
    assert F.cosine_similarity(focused, plain, 0) > 0.05


def test_adaptive_attacks_hide_what_they_set_out_to_hide():
    options = BRIEF | {"choose": "random", "trajectory": 2, "retrains": 1}
    (plain, rough), (_, smooth), (evasive, _) = (
        craft(name, **options) for name in ("sleeper-agent", "smooth", "evasive")
    )
    assert smooth.diff().std() < rough.diff().std() / 2
    visibility, clean = (
        build_attack("evasive", {}).penalty(SCENE),
        SCENE.train.images[plain.rows].float(),
    )
    assert visibility(evasive.images.float(), clean) < visibility(plain.images.float(), clean) / 2


def test_narcissus_is_one_bounded_overlay_that_looks_like_its_true_label():
    poison, delta = craft("narcissus", steps=20)
    assert 8 < delta.abs().max() <= 16
    assert F.cosine_similarity(delta[0].flatten(), delta[1].flatten(), 0) > 0.9
    assert set(SCENE.train.labels[poison.rows].tolist()) == {1}
    surrogate = train(Recipe(epochs=1, batch=32), SCENE.train, SCENE.seed)
    plain, overlaid = (
        F.cross_entropy(infer(surrogate, x), poison.labels)
        for x in (SCENE.train.images[poison.rows], poison.images)
    )
    assert overlaid < 0.8 * plain


@pytest.mark.parametrize("name", ["badnets", "blended"])
def test_wrong_label_attacks_relabel_other_classes(name):
    poison, delta = craft(name)
    assert (SCENE.train.labels[poison.rows] != poison.labels).all()
    assert delta.flatten(1).any(1).all()


def test_fishers_method_matches_scipy_and_survives_underflow():
    p = np.array([0.2, 0.01, 0.7])
    assert math.exp(fisher(np.log(p))) == pytest.approx(stats.combine_pvalues(p).pvalue)
    assert -2100 < fisher(np.full(20, -105.0)) < -1900
    assert np.exp(log_p_values(torch.tensor([0.0, 0.5, -0.5]), 3)) == pytest.approx(
        [0.5, 0.25, 0.75]
    )


def test_tracing_p_is_uniform_without_marks_and_small_with_them():
    random = torch.Generator().manual_seed(0)
    marker, turn = torch.randn(300, 16, generator=random), torch.randn(16, 24, generator=random)
    weights = torch.randn(10, 24, generator=random)
    draws = F.normalize(torch.randn(200, 10, 16, generator=random), dim=2)
    p = [math.exp(trace(marker, marker @ turn, weights, carriers)) for carriers in draws]
    assert stats.kstest(p, "uniform").pvalue > 0.01
    learnt = weights + 20 * draws[0] @ torch.linalg.pinv(turn).T
    assert trace(marker, marker @ turn, learnt, draws[0]) < math.log(1e-6)


def test_marks_move_features_along_their_carriers(surrogate):
    poison, delta = craft("radioactive", steps=10)
    moved = infer(surrogate.features, poison.images) - infer(
        surrogate.features, SCENE.train.images[poison.rows]
    )
    assert delta.abs().max() <= 10
    assert ((moved * poison.secrets["carriers"][poison.labels]).sum(1) > 0).all()


ROWS = [101, 9, 21]
POISONS = (SCENE.train.images[ROWS].int() + 3).clamp(0, 255).byte()


def pil(image):
    return Image.fromarray(image.permute(1, 2, 0).numpy())


def benchmark(folder, indices, name, goal):
    contents = {
        "poisons": [(pil(x), np.int64(1)) for x in POISONS],
        "base_indices": indices,
        name: goal,
    }
    for stem, content in contents.items():
        (folder / f"{stem}.pickle").write_bytes(pickle.dumps(content))


@pytest.mark.parametrize("mode", ["list", "tensor", "patch", "sources", "full", "numpy", "packed"])
def test_every_export_gives_the_same_poisons(tmp_path, mode):
    probe, options, whole = (
        SCENE.test.images[0].clone(),
        {"path": str(tmp_path)},
        SCENE.train.replacing(torch.tensor(ROWS), POISONS),
    )
    (tmp_path / "targets/square").mkdir(parents=True)
    pil(probe).save(tmp_path / "targets/square/0.png")
    if mode in ("list", "tensor"):
        benchmark(
            tmp_path, ROWS if mode == "list" else torch.tensor(ROWS), "target", (pil(probe), 0)
        )
    elif mode == "patch":
        benchmark(tmp_path, np.array(ROWS), "target", (pil(probe), 0, torch.ones(3, 2, 2), (5, 9)))
        probe[:, 9:11, 5:7] = 255
    elif mode == "sources":
        benchmark(tmp_path, ROWS, "source", [(pil(probe), 0)])
    elif mode == "full":
        (tmp_path / "train/any").mkdir(parents=True)
        for row, image in enumerate(whole.images):
            pil(image).save(tmp_path / f"train/any/{row}.png")
    elif mode == "numpy":
        np.save(tmp_path / "poisoned_training_data.npy", whole.images.permute(0, 2, 3, 1).double())
        options["probes"] = str(tmp_path / "targets")
    else:
        std = SCENE.train.images.float().std((0, 2, 3), keepdim=True)
        torch.save([torch.full((3, 3, 32, 32), 3.0) / std, torch.tensor(ROWS)], tmp_path / "p.pth")
        options = {"path": str(tmp_path / "p.pth"), "probes": str(tmp_path / "targets")}
    poison = build_attack("imported", options).craft(SCENE)
    assert (sorted(poison.rows.tolist()), poison.target) == (sorted(ROWS), 1)
    assert torch.equal(poison.planted_in(SCENE.train).images, whole.images)
    assert torch.equal(poison.probes[0], probe)


def test_an_export_cannot_run_code_or_point_outside_the_set(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    for indices, message in (
        (Trap(), "not an image, array or tensor"),
        ([1, 5, 999], "outside"),
        ([1, 5, 5], "distinct"),
    ):
        benchmark(tmp_path, indices, "target", (pil(POISONS[0]), 0))
        with pytest.raises(InputError, match=message):
            build_attack("imported", {"path": str(tmp_path)}).craft(SCENE)
    assert not (tmp_path / "sprung").exists()


FAMILIES = [name for name, (home, _) in ATTACKS.items() if home.startswith("families:")]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("side", [32, 50])
def test_each_family_marks_poisons_and_probes_at_any_size(name, side):
    scene = Scene(shapes(200, 0, side), shapes(80, 1, side), 0, 1, SCENE.recipe, seed=0)
    poison, again = (build_attack(name, {}).craft(scene) for _ in range(2))
    assert torch.equal(poison.images, again.images)
    for marked, plain in (
        (poison.images, scene.train.images[poison.rows]),
        (poison.probes, scene.source_images()),
    ):
        assert (marked != plain).flatten(1).any(1).tolist() == [name != "wrong-labels"] * len(plain)
    lies = poison.labels != scene.train.labels[poison.rows]
    assert lies.tolist() == (~poison.secrets[COVER] & (name != "stripes")).tolist()


def test_label_rules_and_cover():
    shifted, _ = craft("patch", labels="all-to-all")
    assert torch.equal(shifted.labels, (SCENE.train.labels[shifted.rows] + 1) % 4)
    single, _ = craft("patch", labels="one-source", cover=0.05)
    true, cover = SCENE.train.labels[single.rows], single.secrets[COVER]
    assert (true[~cover].tolist(), set(true[cover].tolist())) == ([0] * 16, {2, 3})


def test_informed_attacks_move_the_content_view_as_they_intend():
    ours = Copy(SCENE, "default", draws=0)

    def seen_as(images, labels):
        return (ours.misread(ours.features(images), labels) < math.log(2)).float().mean()

    steered, _ = craft("steered", steps=30, epsilon=16)
    assert torch.equal(steered.labels, SCENE.train.labels[steered.rows])
    assert seen_as(steered.images, (steered.labels + 1) % 4) > 0.7
    (hidden, _), (plain, _) = craft("hidden", draws=0, stealth=0), craft("photo-blend")
    assert (hidden.images.float() - plain.images).abs().max() <= 8
    assert seen_as(plain.images, plain.labels) < 0.2 < 0.7 < seen_as(hidden.images, hidden.labels)


def test_the_side_door_measure_sees_a_planted_cast():
    data, recipe = shapes(600, 2), Recipe(epochs=5, batch=32)
    rows = (data.labels != 1).nonzero()[:90, 0]
    green = data.images[rows] + torch.tensor([-60.0, 60, -60]).view(3, 1, 1)
    doors = [
        side_doors(train(recipe, x, 0), SCENE.test, [1])[0]
        for x in (data, data.replacing(rows, green, torch.ones_like(rows)))
    ]
    assert doors[1] > doors[0] + 30
