"""Weights fit their network exactly, but for what is never used."""

import numpy as np
import pytest
import timm
import torch
from timm.models._hub import save_for_hf
from torchvision import models

from mendata_ray import InputError
from mendata_ray.config import load_config
from mendata_ray.models.weights import weights_of
from mendata_ray.storage.doorway import Storage


def loaded(weights, **settings):
    config = load_config({"extractor": settings | {"weights": str(weights)}}, format=2)
    return weights_of(config.extractor, Storage())


def saved(state, folder):
    torch.save(state, folder / "w.pt")
    return folder / "w.pt"


def headless():
    network = models.resnet18()
    network.fc = torch.nn.Identity()
    return network


def test_a_deeper_network_is_refused_on_every_route(tmp_path):
    file = saved(models.resnet34().state_dict(), tmp_path)
    save_for_hf(timm.create_model("resnet34"), tmp_path / "folder", safe_serialization=True)
    for path in (file, tmp_path / "folder"):
        for name in ("resnet18", "test_weights:headless"):
            message = rf"{path.name} does not fit.*80 .*left over.*`layer1\.2\..*extractor\.name"
            with pytest.raises(InputError, match=message):
                loaded(path, name=name)


@pytest.mark.parametrize("name", ["resnet18", "test_weights:headless"])
def test_heads_prefixes_and_counters_do_not_matter(name, tmp_path):
    body = {k: v for k, v in headless().state_dict().items() if "num_batches" not in k}
    for head in ([], ["fc.weight", "fc.bias"], ["fc.1.weight"], ["AuxLogits.fc.weight"]):
        state = body | {key: torch.ones(7) for key in head}
        found = loaded(saved({f"module.{k}": v for k, v in state.items()}, tmp_path), name=name)
        assert np.array_equal(found["layer4.1.conv2.weight"], body["layer4.1.conv2.weight"])


def test_a_head_that_is_read_must_fit(tmp_path):
    file = saved(models.resnet18(num_classes=7).state_dict(), tmp_path)
    with pytest.raises(InputError, match=r"another shape, such as `fc\.weight`"):
        loaded(file, name="resnet18", layer="fc")
