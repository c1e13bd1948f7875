"""Weights from the Hugging Face hub's own cache or a folder, as timm writes and reads them."""

import json

import huggingface_hub
import pytest
import timm
import torch
from timm.models._hub import save_for_hf

from mendata_ray import InputError
from mendata_ray.config import load_config
from mendata_ray.method import views
from mendata_ray.models.weights import to_tensors, weights_of
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import shapes

IMAGES = shapes(8, 0, 64).images.float()


def published(architecture, folder):
    """Returns timm's own features of IMAGES."""
    torch.manual_seed(0)
    network = timm.create_model(architecture)
    mean, std = (torch.tensor(network.pretrained_cfg[k])[:, None, None] for k in ("mean", "std"))
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1  # or the signal would fade out on its way
            layer.weight.data.fill_(0.2)  # and this keeps it from amplifying rounding errors
            layer.bias.data.fill_(0.3)
    with torch.no_grad():
        network((IMAGES / 255 - mean) / std)
        save_for_hf(network, folder, safe_serialization=True)
        return network.eval().forward_features((IMAGES / 255 - mean) / std).mean((2, 3))


def view_of(weights):
    config = load_config({"extractor": {"name": "resnet18", "weights": str(weights), "size": 64}})
    return views.build(config.extractor, to_tensors(weights_of(config.extractor, Storage())))


def test_a_model_on_the_hub_gives_the_features_that_timm_gets(tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--some--model", "0" * 40
    expected = published("resnet18", repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    view = view_of("hf://some/model")
    found = view(IMAGES.clone().requires_grad_()).detach()  # in float32 on any CPU
    expected, found = expected - expected.mean(0), found - found.mean(0)
    assert (found - expected).norm() < 0.15 * expected.norm()
    with pytest.raises(InputError, match=r"hf://some/other could not be downloaded.*its folder"):
        view_of("hf://some/other")


def test_a_folder_that_does_not_fit_is_refused(tmp_path):
    published("resnet18", tmp_path / "other")
    description = json.loads((tmp_path / "other/config.json").read_text())
    description["pretrained_cfg"]["mean"] = [0.5] * 3
    (tmp_path / "other/config.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match="normalised otherwise"):
        view_of(tmp_path / "other")
    (tmp_path / "other/model.safetensors").write_bytes(b"cut")
    with pytest.raises(InputError, match="other is not a model in timm's layout"):
        view_of(tmp_path / "other")
