"""The default network on bytes is still the published one."""

import pytest
import torch
from ray import cloudpickle

from mendata_ray.method.views import integers, resnet
from mendata_ray.method.views.network import Network
from mendata_ray.models import hub, pretrained
from mendata_ray.models.pinned import RESNET_18
from mendata_ray.synthetic import shapes

IMAGES = shapes(24, seed=0, side=64).images
on_x86 = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="no byte kernels"
)


@pytest.fixture(scope="module")
def view():
    return resnet.ResNet18(hub.read_model(RESNET_18).state, (64, 128), None)


def apart(found, expected, layout):
    """For the look and the content, as a share of how far the images lie apart."""
    error, spread = found - expected, expected - expected.mean(0)
    return max(
        error[:, x].norm() / spread[:, x].norm() for x in (layout.looks["look"], layout.networks[0])
    )


def test_it_gives_what_timm_does(view):
    published = Network(pretrained.load(RESNET_18), (64, 128))
    assert view.layout == published.layout
    assert apart(view(IMAGES), published(IMAGES), view.layout) < 0.25


@on_x86
def test_bytes_are_used_and_differ_little_from_floats(view):
    images = IMAGES.float().requires_grad_()
    floats = view(images)
    assert 0 < apart(view(IMAGES), floats.detach(), view.layout) < 0.06
    assert torch.autograd.grad(floats[:, view.layout.networks[0]].sum(), images)[0].abs().sum() > 0


def test_an_image_owes_nothing_to_its_batch_and_the_view_travels_after_use(view):
    together = view(IMAGES)
    alone = cloudpickle.loads(cloudpickle.dumps(view))(IMAGES[5:6])
    assert torch.allclose(alone, together[5], atol=0.02)


@on_x86
def test_no_sum_overflows():
    layer = integers.Convolution(torch.ones(16, 64, 3, 3), torch.zeros(16))
    maps = torch.full((1, 64, 5, 5), float(integers.TOP))
    assert torch.allclose(layer(maps.byte()), layer(maps), rtol=1e-4)


def test_a_torch_without_the_kernels_runs_on_floats(view, monkeypatch):
    monkeypatch.setattr(torch.ops, "onednn", object())
    monkeypatch.setattr(resnet, "has_byte_kernels", integers.has_byte_kernels.__wrapped__)
    assert torch.allclose(view(IMAGES), view(IMAGES.float().requires_grad_()), atol=1e-3)
