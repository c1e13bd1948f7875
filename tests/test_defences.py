"""Each rival defence, by the property that defines it."""

import pytest
import torch
from torch.nn import functional as F

from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.defences.asd import Asd, symmetric_loss
from mendata_ray.evaluation.defences.cbd import Dependence, sample_weights
from mendata_ray.evaluation.defences.epic import isolated, medoids
from mendata_ray.evaluation.defences.friendly import FriendlyB
from mendata_ray.evaluation.experiment import build_arm
from mendata_ray.method.training import Recipe, Trainer, infer, percent_as, train
from mendata_ray.synthetic import shapes

DATA, TEST, RECIPE = shapes(400, 0), shapes(200, 1), Recipe(epochs=6, batch=32)
WRONG = torch.arange(380, 400)
NOISY = DATA.replacing(WRONG, DATA.images[WRONG], (DATA.labels[WRONG] + 2) % 4)
SPLIT = Split.whole(DATA, torch.arange(400) < 80)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="module")
def model():
    return train(RECIPE, DATA, 0)


@pytest.mark.parametrize(
    ("name", "options"), [("gaussian", {}), ("jpeg", {}), ("friendly", {"steps": 2})]
)
def test_noise_baselines_change_the_untrusted_and_spare_the_reference(name, options):
    after = build_arm(name, options).defence.prepare(SPLIT, RECIPE, 0)
    assert torch.equal((after.data.images != DATA.images).flatten(1).any(1), ~SPLIT.reference)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("friendly-b", {"steps": 2, "bernoulli": 4}),
        ("epic", {}),
        ("asd", {"epochs": 4, "steps": 40}),
        ("cbd", {}),
        ("cbd", {"independence": True}),
    ],
)
def test_training_time_defences_still_learn(name, options):
    # Larger batches keep CBD's first model from mastering the shapes, which would leave it nothing.
    victim = build_arm(name, options).defence.train(SPLIT, Recipe(epochs=10, batch=64), 0)
    assert percent_as(victim, TEST.images, TEST.labels) > 55


def test_friendly_noise_moves_the_output_less_than_random_noise_as_large(model):
    images = DATA.images[:128].float()
    noise = FriendlyB(lr=10).noised(model, images, seeded()) - images  # 100 overshoots on shapes
    assert noise.abs().max() <= 16
    assert noise.std() > 4

    def drift(moved):
        wanted, actual = (infer(model, x).log_softmax(1) for x in (images, moved))
        return F.kl_div(actual, wanted, log_target=True, reduction="batchmean")

    assert drift(images + noise) < drift(images + noise.roll(1, 0)) / 2


def test_bernoulli_noise_is_fresh_fair_and_unclipped():
    random, black = seeded(), torch.zeros(8, 3, 32, 32, dtype=torch.uint8)
    first, second = (FriendlyB().shaken(black, random) for _ in range(2))
    assert first.unique().tolist() == [-16, 16]
    assert (first == second).float().mean().item() == pytest.approx(0.5, abs=0.02)


def test_epic_is_greedy_facility_location_and_drops_only_loners():
    points = torch.cat(
        [0.05 * torch.randn(30, 3, generator=seeded()) + centre for centre in (0, 2)]
    )
    points[7] = torch.tensor([9.0, -9, 0])
    assert isolated(points, 3 / 60).nonzero().flatten().tolist() == [7]
    similarity, plain = 20 - torch.cdist(points, points), []
    for _ in range(3):
        plain.append(max(range(60), key=lambda j: similarity[[*plain, j]].amax(0).double().sum()))
    assert medoids(similarity, 3) == plain


def test_asd_keeps_wrong_labels_out_of_its_labelled_pool(model):
    trainer, seeds = Trainer(RECIPE, NOISY, 0), torch.arange(400) < 40
    trainer.model = model
    pools = [
        Asd().labelled_pool(trainer, NOISY, seeds, progress) for progress in (0, 5 / 120, 0.5, 0.8)
    ]
    assert [int(pool.sum()) for pool in pools] == [40, 80, 200, 200]
    assert not any(pool[WRONG].any() for pool in pools[:3])
    assert symmetric_loss(torch.zeros(1, 2), torch.tensor([0])).item() == pytest.approx(
        0.0693 + 4.605, abs=1e-3
    )


def test_cbd_discounts_what_the_shortcut_model_finds_easy():
    weights = sample_weights(
        torch.tensor([0.0, 1, 3]), torch.tensor([1.0, 1, 1], requires_grad=True)
    )
    assert weights.tolist() == pytest.approx([0, 1.2, 1.8])
    assert not weights.requires_grad


def test_cbds_critic_sees_dependence_only_where_there_is_some():
    torch.manual_seed(0)
    dependence, (r, other) = Dependence(8), torch.randn(2, 2000, 8)
    adam = torch.optim.Adam(dependence.parameters(), 0.05, maximize=True)
    for _ in range(60):
        adam.zero_grad()
        dependence(r, r).backward()
        adam.step()
    assert dependence.eval()(r, r) > 5 * abs(dependence(r, other))


def test_deep_knn_drops_wrong_labels():
    kept = (
        build_arm("deep-knn", {})
        .defence.prepare(Split.whole(NOISY, SPLIT.reference), RECIPE, 0)
        .kept
    )
    assert kept[WRONG].float().mean() < 0.25 < 0.85 < kept[:380].float().mean()


def test_the_papers_victim_has_its_shape_and_schedule():
    recipe = Recipe("resnet18", 40)
    assert [recipe.rate(epoch / 40) for epoch in (14, 15, 25, 35)] == pytest.approx(
        [0.1, 0.01, 1e-3, 1e-4]
    )
    resnet = Trainer(recipe, DATA, 0).model
    assert sum(weight.numel() for weight in resnet.body.parameters()) == 11_168_832
    assert resnet(DATA.images[:2], seeded()).shape == (2, 4)
