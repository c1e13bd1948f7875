"""Each rival defence, by the property that defines it."""

import pytest
import torch
from torch.nn import functional as F

from mendata_ray import InputError
from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, Trainer, infer, percent_as, train
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.triggers import BadNets
from mendata_ray.evaluation.defences import Split, asd, cbd
from mendata_ray.evaluation.defences.asd import Asd, symmetric_loss
from mendata_ray.evaluation.defences.cbd import Dependence, sample_weights
from mendata_ray.evaluation.defences.epic import isolated, medoids
from mendata_ray.evaluation.defences.friendly import FriendlyB
from mendata_ray.evaluation.experiment import build_arm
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


def prepared(name, split=SPLIT, **options):
    return build_arm(name, options).defence.prepare(split, RECIPE, 0)


def trained(name, split, recipe=RECIPE, **options):
    return build_arm(name, options).defence.train(split, recipe, 0)


def accuracy(victim):
    return percent_as(victim, TEST.images, TEST.labels)


def among(part):
    """Which rows of DATA are in `part`."""
    return (DATA.images[:, None, 0, 0] == part.images[:, 0, 0]).all(2).any(1)


@pytest.fixture
def taught(monkeypatch):
    """The images and labels of every epoch that a `Trainer` is given."""
    epochs, batches = [], Trainer.batches

    def recording(self, data, epoch):
        epochs.append(data)
        return batches(self, data, epoch)

    monkeypatch.setattr(Trainer, "batches", recording)
    return epochs


@pytest.fixture(scope="module")
def backdoor():
    """Some images get a patch and the label of class 1. The reference is clean."""
    data = shapes(800, 2)
    poison = BadNets(budget=0.09, size=5).craft(Scene(data[200:], TEST, 0, 1, RECIPE, 0))
    data = data.replacing(200 + poison.rows, poison.images, poison.labels)
    poisoned = torch.zeros(800, dtype=torch.bool).index_fill(0, 200 + poison.rows, True)
    return Split.whole(data, torch.arange(800) < 200), poisoned


@pytest.mark.parametrize(
    ("name", "options"), [("gaussian", {}), ("jpeg", {}), ("friendly", {"steps": 2})]
)
def test_noise_baselines_change_the_untrusted_and_spare_the_reference(name, options):
    after = prepared(name, **options)
    assert torch.equal((after.data.images != DATA.images).flatten(1).any(1), ~SPLIT.reference)


def test_noise_baselines_are_as_strong_as_they_are_told():
    def change(name, **options):
        return (prepared(name, **options).data.images.float() - DATA.images)[80:].std()

    assert change("gaussian", sigma=5) == pytest.approx(5, abs=0.2)
    assert change("jpeg", quality=10) > 1.5 * change("jpeg", quality=90)
    assert torch.equal(prepared("reference-only").kept, SPLIT.reference)


def test_friendly_noise_moves_the_output_less_than_random_noise_or_the_published_step(model):
    images = DATA.images[:128].float()
    noise = FriendlyB().noised(model, images, seeded()) - images
    assert noise.abs().max() <= 16
    assert noise.std() > 4

    def drift(moved):
        wanted, actual = (infer(model, x).log_softmax(1) for x in (images, moved))
        return F.kl_div(actual, wanted, log_target=True, reduction="batchmean")

    assert drift(images + noise) < drift(images + noise.roll(1, 0)) / 2
    assert drift(images + noise) < drift(FriendlyB(lr=100).noised(model, images, seeded())) / 2


def test_friendly_b_trains_on_fixed_noise_after_its_warm_up_and_on_fresh_noise_always(
    taught, monkeypatch
):
    seen, forward = [], Classifier.forward

    def recording(self, images, augment=None):
        seen.extend([images] * self.training)
        return forward(self, images, augment)

    monkeypatch.setattr(Classifier, "forward", recording)
    assert accuracy(trained("friendly-b", SPLIT, steps=2, lr=1, bernoulli=0.5)) > 55
    assert [torch.equal(data.images, DATA.images) for data in taught] == [True] + [False] * 5
    assert {float(x) for images in seen for x in (images % 1).unique()} == {0.5}


def test_epic_trains_on_ever_fewer_samples_and_wrong_labels_go_first(taught):
    assert accuracy(trained("epic", Split.whole(NOISY, SPLIT.reference))) > 55
    sizes = [len(data) for data in taught]
    assert sizes == sorted(sizes, reverse=True)
    kept = among(taught[-1]).float()
    assert kept[WRONG].mean() < kept[:380].mean() - 0.25


def test_asd_starts_from_trusted_labels_and_then_believes_the_easiest(monkeypatch):
    pools, mixmatch = {}, asd.mixmatch_loss

    def recording(trainer, labelled, *rest):
        pools[id(labelled)] = labelled
        return mixmatch(trainer, labelled, *rest)

    monkeypatch.setattr(asd, "mixmatch_loss", recording)
    assert accuracy(trained("asd", Split.whole(NOISY, SPLIT.reference), epochs=4, steps=40)) > 55
    first, *later = (among(pool) for pool in pools.values())
    assert (int(first.sum()), bool(first[~SPLIT.reference].any())) == (40, False)
    assert [int(pool.sum()) for pool in later] == [240, 200, 200]
    assert not later[1][WRONG].any()


def test_cbd_learns_by_its_weights_and_by_its_independence_term(monkeypatch):
    # Larger batches keep the first model from mastering the shapes, which would leave nothing.
    recipe = Recipe(epochs=10, batch=64)
    alone, independent = (trained("cbd", SPLIT, recipe, independence=on) for on in (False, True))
    assert min(accuracy(alone), accuracy(independent)) > 55
    monkeypatch.setattr(Dependence, "forward", lambda self, r, z: 0 * self.critic[3].bias.sum())
    without = trained("cbd", SPLIT, recipe, independence=True)
    assert not torch.equal(without.head.weight, independent.head.weight)
    monkeypatch.setattr(cbd, "sample_weights", lambda easy, own: torch.zeros_like(own))
    assert accuracy(trained("cbd", SPLIT, recipe)) < 40


@pytest.mark.parametrize(
    ("name", "options"),
    [("spectral-signatures", {"expected": 0.2}), ("activation-clustering", {})],
)
def test_arts_detectors_find_a_plain_backdoor(backdoor, name, options):
    split, poisoned = backdoor
    lost = (~prepared(name, split, **options).kept).float()
    assert lost[~poisoned].mean() < 0.35 < 0.7 < lost[poisoned].mean()


@pytest.mark.parametrize("centred", [False, True])
def test_only_centred_spectral_signatures_find_poison_that_lies_towards_zero(monkeypatch, centred):
    class Brightness(torch.nn.Linear):
        def features(self, images):
            return images.float().mean((2, 3))

    monkeypatch.setattr(
        "mendata_ray.evaluation.defences.packages.train", lambda *_: Brightness(1, 1)
    )
    labels, dark = torch.arange(200) % 2, torch.arange(200) < 20
    images = torch.randint(150, 250, (200, 3, 4, 4), generator=seeded()).byte()
    images[dark] //= 2
    split = Split.whole(Labelled(images, labels, 2), torch.zeros(200, dtype=torch.bool))
    lost = ~prepared("spectral-signatures", split, centred=centred).kept
    assert lost[dark].tolist() == [centred] * 20


def test_cleanlab_drops_wrong_labels():
    kept = prepared("cleanlab", Split.whole(NOISY, SPLIT.reference)).kept.float()
    assert kept[WRONG].mean() < 0.4 < 0.8 < kept[:380].mean()


def test_a_rival_that_is_not_installed_names_its_extra(monkeypatch):
    monkeypatch.setattr("mendata_ray.errors.find_spec", lambda name: None)
    with pytest.raises(InputError, match="`rivals` extra"):
        build_arm("cleanlab", {})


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
