"""Shakes, the view of pixels, and views that are joined."""

import pytest
import torch
from torch.nn import functional as F

from mendata_ray import InputError
from mendata_ray.config import load_config
from mendata_ray.engine.packing import Packed
from mendata_ray.method.views.extraction import extract
from mendata_ray.method.views.pixels import Pixels
from mendata_ray.method.views.shake import draws_for, shaken
from mendata_ray.models.choice import chosen, members_of
from mendata_ray.models.pinned import DINOV2, RESNET_18
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import shapes

IMAGES, CPU = shapes(200, seed=0).images, torch.device("cpu")


def test_a_shake_follows_from_the_image_and_the_seed_alone():
    draws = draws_for(IMAGES, 1)
    assert torch.equal(draws_for(IMAGES.flip(0).float(), 1).flip(0), draws)
    nudged = IMAGES.clone()
    nudged[:, 0, 0, 0] ^= 1
    for others in (draws_for(IMAGES, 2), draws_for(nudged, 1)):
        assert torch.corrcoef(torch.stack([draws.flatten(), others.flatten()]))[0, 1].abs() < 0.15
    assert (draws.mean(0) - 0.5).abs().max() < 0.1


def test_a_shake_moves_the_picture_and_the_middle_draw_does_not():
    images = IMAGES.float()
    assert torch.allclose(shaken(images, torch.full((200, 4), 0.5)), images, atol=1e-2)
    assert (shaken(images, draws_for(images, 0)) - images).abs().mean() > 3


@pytest.mark.parametrize("side", [32, 150])
def test_a_faint_blend_shows_in_the_inner_products_of_its_bearers(side):
    images = shapes(200, seed=0, side=side).images.float()
    images[1:50] = images[1:50].lerp(images[0], 0.35)
    features = extract(Pixels(seed=3), [images[1:].round().byte()], CPU)
    features = F.normalize(features - features[49:].mean(0), dim=1)
    along = features[25:] @ features[:25].mean(0)
    assert along[:24].mean() > along[24:].mean() + 4 * along[24:].std()
    assert not torch.allclose(*(extract(Pixels(seed), [IMAGES], CPU) for seed in (3, 4)))


def test_thorough_joins_two_pinned_networks_and_each_keeps_its_columns():
    config = load_config("thorough", {"seed": 0})
    assert members_of(config.extractor.name) == ["spectrum", "pixels", "patches", RESNET_18, DINOV2]
    view = chosen(config, None, Storage())
    features, layout = extract(view, [IMAGES[:3]], CPU), view.layout
    alone = [(extract(own, [IMAGES[:3]], CPU), own.layout) for own in view.members()]
    assert list(layout.looks) == ["spectrum", "pixels", "patches", "look", "look 2"]
    for columns, (own, parts) in zip(layout.looks.values(), alone, strict=True):
        assert torch.equal(features[:, columns], own[:, *parts.looks.values()])
    assert list(layout.contents) == ["patches", "network", "network 2"]
    for columns, (own, parts) in zip(layout.networks, alone[:2:-1], strict=True):
        assert torch.equal(features[:, columns], own[:, *parts.networks])
    packed = Packed.of(features.numpy(), layout.coarse)
    assert abs(packed[:] - features.numpy()).max() < features.abs().max() / 200


def test_a_list_of_views_is_split_at_plus_but_a_folder_is_not(tmp_path):
    (folder := tmp_path / "a+b").mkdir()
    assert members_of(f"pixels+{folder}") == ["pixels", str(folder)]
    with pytest.raises(InputError, match="`pixles` cannot be joined"):
        chosen(load_config({"extractor.name": "spectrum+pixles"}), None, Storage())
