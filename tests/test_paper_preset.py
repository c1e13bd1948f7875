"""The published loop on Ray, and its extractors."""

import re

import huggingface_hub
import numpy as np
import pytest
import torch
import torchvision
from helpers import keys_with, pixels, read_members
from plugins import small_network
from tables import table_of

import mendata_ray
from mendata_ray import InputError, cli
from mendata_ray.config import load_config
from mendata_ray.method import views
from mendata_ray.method.paper.critic import neural, train
from mendata_ray.method.remedies.denoising import rms
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.views import backbones
from mendata_ray.models import hub
from mendata_ray.models.pinned import PAPER_RESNET_18
from mendata_ray.models.weights import load_weights, to_tensors, weights_of
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import shapes

QUICK = {"rounds.limit": 3, "critic.hidden": 32, "critic.max_steps": 120, "seed": 0}


def plain_loop(images, trusted, network, config):
    """The paper's pseudocode in one process, extracting everything again in every round."""

    def f(x):
        return network(x).mean((2, 3))

    x, state = images / 255, None
    delta, reference = torch.zeros_like(x), np.arange(len(trusted) + len(x)) < len(trusted)
    for round in range(config.rounds.limit):
        features = f(torch.cat([trusted / 255, x + delta])).detach()
        population = LocalPopulation(table_of(features.numpy(), reference))
        state, _ = train(population, state, config.critic, config.seed, round)
        weights = {name: torch.tensor(value) for name, value in state.items()}
        top = (
            neural(weights, features[len(trusted) :])
            .topk(int(config.selection.rho * len(x)))
            .indices
        )
        moving = delta[top].requires_grad_()
        losses = neural(weights, f(x[top] + moving))
        (losses + config.step.decay * moving.square().sum((1, 2, 3))).mean().backward()
        delta[top] = (x[top] + moving.detach() - config.step.lr * moving.grad).clamp(0, 1) - x[top]
    return (255 * (x + config.step.beta * delta).clamp(0, 1)).round().permute(0, 2, 3, 1).numpy()


def test_the_ray_run_equals_the_plain_loop(ray, poisoned, tmp_path):
    step = {"lr": 1200, "batch": 60, "decay": 0.001, "limit": 255}  # it selects 60 a round
    config = load_config("paper", QUICK | {"step": step, "extractor.size": None})
    result = mendata_ray.purify(
        **poisoned.sources, output=tmp_path, config=config, extractor=small_network(), workers=2
    )
    expected = plain_loop(poisoned.data.images, poisoned.trusted.images, small_network(), config)
    written = np.stack(
        [pixels(data) for name, data in read_members(*result.shards[1:]) if "png" in name]
    )
    original = poisoned.data.images.permute(0, 2, 3, 1).numpy()
    assert np.abs(expected - original).max() > 5
    assert np.abs(written - expected).max() <= 1
    assert [round["selected"] for round in result.manifest["rounds"]] == [60] * 3
    assert (result.evidence, result.converged) == (None, False)


@pytest.fixture
def hub_cache(tmp_path, monkeypatch):
    """An empty one, and a function that puts the paper's weights in it."""
    repository, cache = hub.folder_of(PAPER_RESNET_18).parents[1], tmp_path / "hub"
    cache.mkdir()
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(cache))
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    return lambda: (cache / repository.name).symlink_to(repository)


@pytest.fixture
def papers_weights():
    return hub.read_model(PAPER_RESNET_18).state


def one_short_round(**overrides):
    sets = {"untrusted": shapes(20, seed=0), "reference": shapes(8, seed=1)}
    overrides |= {"rounds.limit": 1, "critic.max_steps": 20}
    options = {role: (data.images, data.labels) for role, data in sets.items()}
    return options | {"config": "paper", "overrides": overrides, "workers": 1}


def test_a_run_begun_on_torchvisions_file_resumes_on_the_hubs_copy(
    team, papers_weights, hub_cache, tmp_path
):
    options = one_short_round(extractor={"size": 32})
    name = torchvision.models.ResNet18_Weights.DEFAULT.url.rpartition("/")[2]
    (file := tmp_path / "torch/hub/checkpoints" / name).parent.mkdir(parents=True)
    # The published file is older than batch norm's counters.
    torch.save({k: v for k, v in papers_weights.items() if "tracked" not in k}, file)
    first = mendata_ray.purify(**options, output=tmp_path / "run")
    file.unlink()
    (tmp_path / "run/manifest.json").unlink()
    hub_cache()
    resumed = mendata_ray.purify(**options, output=tmp_path / "run")
    assert resumed.manifest["inputs"] == first.manifest["inputs"]
    assert resumed.manifest["pieces_reused"] == 2


def test_the_preset_takes_no_other_weights_than_the_papers(team, hub_cache, tmp_path, capsys):
    with pytest.raises(mendata_ray.InputError, match="could not be downloaded"):
        mendata_ray.purify(**one_short_round(), output=tmp_path / "run")
    hub_cache()
    assert cli.main(["download", "--config", "paper"]) == 0
    assert "resnet18.tv_in1k" in capsys.readouterr().out
    result = mendata_ray.purify(**one_short_round(), output=tmp_path / "run")
    assert result.counts["perturbed"] == 1
    assert result.manifest["settings"]["extractor.weights"] == "imagenet"


@pytest.mark.parametrize(("lr", "is_ruinous"), [(0.1, False), (30, True)])
def test_steps_that_ruin_images_or_do_no_good_are_reported(
    team, poisoned, tmp_path, lr, is_ruinous
):
    overrides = QUICK | {"extractor.name": "spectrum", "step.lr": lr, "critic.max_steps": 400}
    overrides["step.batch"] = 1
    result = mendata_ray.purify(
        **poisoned.sources, output=tmp_path, config="paper", overrides=overrides, workers=1
    )
    for words in ("too long for this extractor", "did not fall"):
        assert any(words in line for line in result.warnings) == is_ruinous
    assert changes_of(result, poisoned).max() <= 24


def changes_of(result, poisoned):
    members = read_members(*result.shards[1:])
    written = np.stack([pixels(data) for name, data in members if "png" in name])
    return rms(torch.tensor(written).permute(0, 3, 1, 2).float() - poisoned.data.images)


def test_three_rounds_on_the_papers_weights_ruin_no_image(team, poisoned, tmp_path):
    result = mendata_ray.purify(
        **poisoned.sources, output=tmp_path, config="paper", overrides={"rounds.limit": 3}
    )
    changes = changes_of(result, poisoned)
    assert changes.max() <= 24
    assert 2 < changes[changes > 0].median() < 16  # so it is not the limit that keeps them small


def test_a_resnet_trained_on_the_reference_needs_no_download(team, poisoned, tmp_path):
    overrides = QUICK | {"extractor.name": "trained", "extractor.epochs": 1, "rounds.limit": 1}
    result = mendata_ray.purify(
        **poisoned.sources, output=tmp_path, config="paper", overrides=overrides, workers=1
    )
    assert 0 < result.counts["perturbed"] <= 60


def test_the_spectrum_with_a_detector_for_reference(team, poisoned, tmp_path):
    overrides = QUICK | {"extractor.name": "spectrum", "detector.kappa": 50}
    result = mendata_ray.purify(
        poisoned.untrusted, output=tmp_path, config="paper", overrides=overrides, workers=1
    )
    rows = result.samples().to_pylist()
    assert [row["fate"] for row in rows if row["role"] == "picked"] == ["unchanged"] * 200
    assert result.counts["perturbed"] >= 50


def test_a_weights_file_reaches_the_workers(ray, poisoned, tmp_path):
    torch.save(torchvision.models.resnet18(num_classes=4).state_dict(), tmp_path / "w.pt")
    overrides = QUICK | {
        "extractor.weights": str(tmp_path / "w.pt"),
        "extractor.size": 32,
        "rounds.limit": 1,
    }
    result = mendata_ray.scan(
        **poisoned.sources, output=tmp_path / "o", config="paper", overrides=overrides, workers=1
    )
    network = torchvision.models.resnet18(num_classes=4).eval()
    network.load_state_dict(torch.load(tmp_path / "w.pt"))
    network.fc = torch.nn.Identity()
    normalise = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    expected = network(normalise(poisoned.trusted.images[:1] / 255)).detach().numpy()
    scans = [np.load(path)["features"] for path in tmp_path.glob("o/state/features/scan-*")]
    (stored,) = [features for features in scans if len(features) == 400]
    assert np.allclose(stored[0], expected, atol=1e-4)
    assert result.counts["flagged"] == 60


def test_a_module_that_flattens_with_view_works():
    class Flat(torch.nn.Module):
        def forward(self, images):
            return images.view(len(images), -1)

    assert (
        backbones.Backbone(Flat(), None)(torch.full((2, 3, 4, 4), 255)).tolist() == [[1] * 48] * 2
    )


def weights_for(network, **extractor):
    return load_weights(network, load_config({"extractor": extractor}).extractor, Storage())


def test_the_download_is_torchvisions_and_its_failure_names_the_options(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(
        torchvision.models.ResNet18_Weights.DEFAULT.value, "url", (tmp_path / "r.pth").as_uri()
    )
    with pytest.raises(
        InputError, match=r"(?s)mendata download.*weights=FILE.*name=spectrum.*name=trained"
    ):
        weights_for(torchvision.models.resnet18(), name="resnet18")
    published = torchvision.models.resnet18()
    torch.save(published.state_dict(), tmp_path / "r.pth")
    loaded = weights_for(torchvision.models.resnet18(), name="resnet18")
    assert np.array_equal(loaded["conv1.weight"], published.conv1.weight.detach())


def test_wrong_weights_are_refused_and_never_padded_with_random_ones(tmp_path):
    for content, message in (
        (small_network().state_dict(), "does not fit"),
        (small_network(), "not a plain state dict"),
    ):
        torch.save(content, tmp_path / "w.pt")
        with pytest.raises(InputError, match=message):
            weights_for(
                torchvision.models.resnet18(), name="resnet18", weights=str(tmp_path / "w.pt")
            )


@pytest.mark.parametrize(
    ("settings", "width"),
    [
        ({"name": "mobilenet_v3_small"}, 1024),
        ({"name": "resnet18", "layer": "layer2"}, 128),
        ({"name": "plugins:small_network"}, 16),
    ],
)
def test_other_networks_serve_as_extractors(settings, width):
    config = load_config({"extractor": settings | {"size": 32}}).extractor
    extractor = views.build(config, backbones.architecture(config).state_dict(), None)
    assert extractor(*extractor.condense(torch.zeros(2, 3, 50, 70))).shape == (2, width)


@pytest.mark.parametrize("name", ["googlenet", "inception_v3", "densenet121"])
def test_published_weights_give_the_features_that_torchvision_gets(name, tmp_path, monkeypatch):
    published = torchvision.models.get_model_weights(name).DEFAULT
    options = {} if name == "densenet121" else {"init_weights": False}
    network = torchvision.models.get_model(name, **options).train()
    for layer in network.modules():  # or the signal would fade out on its way
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1
    side = published.transforms().crop_size[0]
    images = shapes(2, seed=0).images.float()
    images = torch.nn.functional.interpolate(images, side).byte()
    with torch.no_grad():
        network(images / 255)
    old_keys = r"(denselayer\d+\.[a-z]+)([12])(?!\.num_batches)"
    state = {re.sub(old_keys, r"\1.\2", k): v for k, v in network.state_dict().items()}
    torch.save(state, tmp_path / "w.pth")
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(published.value, "url", (tmp_path / "w.pth").as_uri())
    theirs = torchvision.models.get_model(name, weights=published, progress=False).eval()
    setattr(theirs, "classifier" if name == "densenet121" else "fc", torch.nn.Identity())
    normalise = torchvision.transforms.Normalize(
        published.transforms().mean, published.transforms().std
    )
    with torch.no_grad():
        expected = theirs(normalise(images / 255))
    for weights in (None, str(tmp_path / "w.pth")):
        config = load_config({"extractor": {"name": name, "weights": weights}}).extractor
        view = views.build(config, to_tensors(weights_of(config, Storage())))
        assert torch.allclose(view(images), expected, rtol=1e-2, atol=1e-2 * expected.abs().max())


def test_large_networks_get_their_own_size_and_normalisation():
    config = load_config({"extractor.name": "vit_h_14"}).extractor
    with torch.device("meta"):
        network = backbones.architecture(config)
    assert network.image_size == backbones.Torchvision.input_side(config) == 518
    config = load_config({"extractor.name": "efficientnet_v2_l"}).extractor
    view = views.build(config, backbones.architecture(config).state_dict())
    assert view.side == 480
    assert view.prepare(torch.full((1, 3, 1, 1), 255)).flatten().tolist() == [1, 1, 1]


def test_the_published_weights_select_the_poisons(team, poisoned, tmp_path):
    settings = {"config": "paper", "overrides": {"rounds.limit": 3, "extractor.layer": "layer1"}}
    result = mendata_ray.purify(**poisoned.sources, output=tmp_path, workers=1, **settings)
    assert len(keys_with(result, "perturbed") & poisoned.keys) > 45
