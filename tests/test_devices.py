"""What surrounds a GPU, as far as it can be tried without one."""

import os
import subprocess
import sys
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import assert_same_data, mendata
from hypothesis import given
from hypothesis import strategies as st
from tables import table_of
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import mendata_ray
from mendata_ray import doctor
from mendata_ray.config import EngineConfig, load_config
from mendata_ray.engine.actors import feeding
from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.cluster import process
from mendata_ray.engine.cluster.shape import Shape, choose_shape, helped, pairing
from mendata_ray.engine.plan import CRITICS
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.imaging import pooled, taps
from mendata_ray.method.paper.step import gradient_step
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.search.growth import Mixture
from mendata_ray.method.views import extraction
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.models.choice import view_of
from mendata_ray.synthetic import shapes

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("node", "settings", "useful", "expected"),
    [
        ({"CPU": 64, "GPU": 1}, {}, 1000, (1, 0, 1, 64)),
        ({"CPU": 96, "GPU": 8}, {}, 1000, (8, 0, 1, 96)),
        ({"CPU": 64, "GPU": 1}, {}, 5, (1, 0, 1, 5)),
        ({"CPU": 64, "GPU": 1}, {}, 1, (1, 8, 1, 0)),
        ({"CPU": 64, "GPU": 1}, {"cpus_per_worker": 4}, 1000, (1, 4, 1, 0)),
        ({"CPU": 8}, {}, 1000, (8, 1, 0, 0)),
    ],
)
def test_the_cores_beside_a_gpu_all_feed_it(node, settings, useful, expected):
    config = EngineConfig(**settings)
    assert helped(choose_shape(config, [node], useful), config, [node], useful) == Shape(*expected)


def test_helpers_feed_a_gpu_on_their_own_node_and_others_even_the_load():
    assert pairing(list("ccaabbbb"), list("aab")) == [0, 1, 0, 1, 2, 2, 2, 2]


@pytest.mark.parametrize("is_device", [False, True])
def test_features_keep_their_order_and_a_device_gets_full_batches(monkeypatch, is_device):
    monkeypatch.setattr(feeding, "WAITING_IMAGES", 16)
    monkeypatch.setattr(feeding, "WAITING_PIXELS", 10_000)
    random, view, sizes = np.random.default_rng(0), PatchSpectrum(), []
    images = [random.integers(256, size=(side, 70, 3), dtype="u1") for side in [20, 80, 90] * 13]

    def submit(groups):
        sizes.append(sum(len(parts[0]) for parts in groups))
        tensors = [list(map(torch.from_numpy, parts)) for parts in groups]
        return lambda: extraction.run(view, tensors, CPU).numpy()

    feed = feeding.Feed(feeding.Outlet(view, submit, is_device))
    found = [*(batch for image in images for batch in feed.add(image)), *feed.finish()]
    singly = [torch.from_numpy(image).permute(2, 0, 1)[None] for image in images]
    assert np.allclose(np.concatenate(found), extraction.extract(view, singly, CPU), atol=1e-4)
    assert sizes == ([16, 16, 7] if is_device else [3] * 13)


FED = """
import os, signal, sys, ray
from pathlib import Path
from mendata_ray import cli
from mendata_ray.engine import ray_team
from mendata_ray.engine.cluster import connection

class StandIn(ray_team.Worker):
    def ready(self):
        return "cuda" if self.index >= 0 else "cpu"

    def features(self, *arguments):
        Path({folder!r}, f"computed-{{self.index}}").touch()
        if not (died := Path({folder!r}, "died")).exists():
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().features(*arguments)

ray_team.Worker, start = StandIn, ray.init
ray.init = lambda *arguments, **options: start(*arguments, num_cpus=2, num_gpus=1, **options)
sys.exit(cli.main())
"""


def test_helpers_decode_for_a_device_that_dies_once(attacked, treated, tmp_path):
    command = [sys.executable, "-c", FED.format(folder=str(tmp_path)), "purify", "seed=0"]
    command += [f"--{role}={attacked.options[role]}" for role in ("untrusted", "reference")]
    command += [f"--output={tmp_path / 'out'}"]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "7"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert "1 GPU each, fed by 2 CPUs" in done.stderr
    assert [path.name for path in tmp_path.glob("computed-*")] == ["computed-0"]
    assert_same_data(tmp_path / "out", treated.output)


def test_a_cache_is_not_shared_between_kinds_of_device(team, poisoned, tmp_path, monkeypatch):
    def reused(name):
        config = {"extractor.name": "spectrum", "engine.feature_cache": str(tmp_path / "cache")}
        result = mendata_ray.scan(poisoned.reference, output=tmp_path / name, config=config)
        return result.manifest["pieces_reused"]

    assert [reused("a"), reused("b")] == [0, 1]

    class OnAGpu(Worker):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.device = torch.device("meta")

        def features(self, groups, module):
            return np.ones((sum(len(parts[0]) for parts in groups), 135), np.float32)

    monkeypatch.setattr("mendata_ray.engine.ray_team.Worker", OnAGpu)
    assert [reused("c"), reused("d")] == [0, 1]


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([3, 16]))
def test_pooling_needs_no_adaptive_kernel(height, width, side):
    images = torch.rand(2, 3, height, width, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(pooled(images, side), F.adaptive_avg_pool2d(images, side), atol=1e-5)


@given(st.integers(1, 300), st.integers(2, 40), st.sampled_from(["bilinear", "bicubic"]))
def test_a_device_resizes_as_the_cpu_does(height, width, mode):
    images = torch.rand(2, 3, height, width, generator=torch.Generator().manual_seed(0))
    wanted = F.interpolate(images, (24, 24), mode=mode, antialias=True)
    found = taps(height, 24, mode) @ images @ taps(width, 24, mode).T
    assert torch.allclose(found, wanted, atol=1e-4)


def test_a_batch_is_halved_when_a_device_says_in_words_that_it_is_full():
    def doubled(batch, fault="MPS backend out of memory (MPS allocated: 9 GB)"):
        if len(batch) > 2:
            raise RuntimeError(fault)
        return 2 * batch

    assert extraction.halving(doubled, torch.arange(7)).tolist() == list(range(0, 14, 2))
    with pytest.raises(RuntimeError, match="shapes"):
        extraction.halving(partial(doubled, fault="shapes differ"), torch.arange(7))


class OneDevice(TorchDispatchMode):
    """As strict as CUDA. The `meta` device alone lets some operations take the CPU's tensors."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        is_moving = function.__name__.startswith(("copy_", "index.", "index_put"))
        tensors = [x for x in tree_leaves(arguments) if torch.is_tensor(x) and x.ndim]
        assert is_moving or len({x.device for x in tensors}) < 2, function
        return function(*arguments, **options or {})


@pytest.mark.parametrize("preset", ["thorough", "quick", "paper", "paper-plus"])
@pytest.mark.parametrize("side", [32, 200])
def test_no_view_critic_or_step_makes_a_tensor_on_the_wrong_device(preset, side):
    config = load_config(preset, {"seed": 0, "critic.max_steps": 1})
    view, images = view_of(config), shapes(4, seed=0, side=side).images
    width = extraction.extract(view, [images], CPU).shape[1]
    if config.critic.kind == "groups":
        critic = GroupCritic([Mixture(0, np.ones(width, np.float32), 0, np.ones((2, 2)), 0, 0)])
    else:
        table = table_of(np.random.default_rng(0).normal(size=(80, width)), np.arange(80) < 40)
        inputs = CriticInputs(config, True, view.layout)
        critic = CRITICS[config.critic.kind].fit(LocalPopulation(table), None, inputs, 0)[0]
    parts, there = view.condense(images), images.float().to("meta")
    view, labels = view.to("meta"), torch.zeros(4, dtype=torch.long, device="meta")

    def h(moved):
        return critic.differentiable(view(*view.condense(moved)), labels)

    # The shake hashes an image's pixels, of which this device has none.
    draws = patch("mendata_ray.method.views.content.draws_for", lambda x, _: x.new_zeros(4, 4))
    with OneDevice(), draws:
        assert view(*(part.to("meta") for part in parts)).shape == (4, width)
        assert gradient_step(h, there, torch.zeros_like(there), 1, 0).is_meta


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a GPU that does not work")
def test_a_gpu_that_is_available_and_cannot_compute_is_passed_over(team, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(process.ray, "get_gpu_ids", lambda: [0])
    assert process.gpus()[0].type == "cuda"
    assert process.prepare(1, {}).type != "cuda"
    assert not doctor.device_check(PatchSpectrum(), torch.device("cuda")).passed


def test_the_doctor_sees_features_that_differ(monkeypatch):
    class Unsteady(PatchSpectrum):
        def forward(self, *parts):
            features = super().forward(*parts)
            return features + torch.randn_like(features) * features.std(0) / 3

    monkeypatch.setattr(doctor, "TIMED", 0.01)
    assert doctor.device_check(PatchSpectrum(), CPU).passed
    assert "% from the CPU's" in str(doctor.device_check(Unsteady(), CPU))


def test_the_doctor_checks_everything_and_fails_if_anything_does(address, tmp_path):
    (tmp_path / "file").touch()
    options = ["doctor", "--config=quick", f"--address={address}"]
    well, ill = (mendata(*options, "--output", tmp_path / x) for x in ("", "file/out"))
    assert (well.returncode, ill.returncode) == (0, 1), well.stdout + well.stderr
    assert [line.partition(":")[0].split(maxsplit=1) for line in ill.stdout.splitlines()] == [
        *(["ok", "Image models"], ["ok", "Ray"], ["ok", "TMPDIR"]),
        *(["FAILED", "Store"], ["ok", "One CPU core"]),
    ], ill.stderr
    assert "images a second" in well.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
