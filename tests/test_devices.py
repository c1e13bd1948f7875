"""What surrounds a GPU, as far as it can be tried without one."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import assert_same_data, mendata
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

import mendata_ray
from mendata_ray import doctor
from mendata_ray.config import EngineConfig
from mendata_ray.engine.actors import feeding
from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.cluster import process
from mendata_ray.engine.cluster.shape import Shape, choose_shape, helped, pairing
from mendata_ray.method.imaging import pooled
from mendata_ray.method.views import extraction
from mendata_ray.method.views.spectrum import PatchSpectrum

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("node", "settings", "useful", "expected"),
    [
        ({"CPU": 64, "GPU": 1}, {}, 1000, (1, 0, 1, 64)),
        ({"CPU": 96, "GPU": 8}, {}, 1000, (8, 0, 1, 96)),
        ({"CPU": 64, "GPU": 1}, {}, 5, (1, 0, 1, 5)),
        ({"CPU": 64, "GPU": 1}, {}, 1, (1, 8, 1, 0)),
        ({"CPU": 64, "GPU": 1}, {"cpus_per_worker": 4}, 1000, (1, 4, 1, 0)),
        ({"CPU": 8}, {"workers": 2, "gpus_per_worker": 1, "autoscale": True}, 1000, (2, 1, 1, 0)),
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
from mendata_ray.engine.cluster import connection, team

class StandIn(team.Worker):
    def ready(self):
        return "cuda" if self.index >= 0 else "cpu"

    def features(self, *arguments):
        Path({folder!r}, f"computed-{{self.index}}").touch()
        if not (died := Path({folder!r}, "died")).exists():
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().features(*arguments)

team.Worker, start = StandIn, ray.init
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
    scan = Worker.scan

    def on_a_gpu(self, pieces, module, server, *others):
        with monkeypatch.context() as patch:
            patch.setattr(self, "device", torch.device("mps"))
            patch.setattr(self, "_view", lambda _: PatchSpectrum())
            patch.setattr(extraction, "upload", lambda tensor, _: tensor)
            return scan(self, pieces, module, server, *others)

    monkeypatch.setattr(Worker, "scan", on_a_gpu)
    on_a_gpu.__name__ = "scan"
    assert [reused("c"), reused("d")] == [0, 1]


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([3, 16]))
def test_pooling_needs_no_adaptive_kernel(height, width, side):
    images = torch.rand(2, 3, height, width, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(pooled(images, side), F.adaptive_avg_pool2d(images, side), atol=1e-5)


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
