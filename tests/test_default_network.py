"""What `default` does about its network and its seed, when the user names neither."""

import shutil
import subprocess
import sys

import huggingface_hub.constants
import pytest
import torch
from helpers import read_members, write_set

import mendata_ray
from mendata_ray import InputError, cli
from mendata_ray.models import hub
from mendata_ray.models.pinned import AUTO, MINILM, RESNET_18, WEIGHTLESS
from mendata_ray.synthetic import shapes

pytestmark = pytest.mark.usefixtures("team")
CLEAN = shapes(240, seed=3)


def scan(output, data=CLEAN, **options):
    return mendata_ray.scan((data.images, data.labels), output=output, workers=1, **options)


@pytest.fixture
def no_hub(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "empty"))


def test_the_run_records_the_pinned_network(treated):
    assert treated.manifest["config"]["extractor"]["name"] == AUTO


def test_without_its_network_a_run_stops_and_quick_goes_on(no_hub, tmp_path):
    with pytest.raises(
        InputError, match=r"could not be downloaded.*mendata download.*config quick"
    ):
        scan(tmp_path / "out")
    assert scan(tmp_path / "out", config="quick").counts["unchanged"] == len(CLEAN)


def test_with_no_weights_at_all_shared_pixels_are_still_shown(no_hub, tmp_path):
    data = shapes(800, seed=4)
    rows = (data.labels == 1).nonzero()[:60, 0]
    pattern = 12 * torch.randint(2, (32, 32), generator=torch.Generator().manual_seed(0)) - 6
    marked = data.replacing(rows, data.images[rows] + pattern)
    result = scan(tmp_path / "out", marked, config={"extractor.name": WEIGHTLESS})
    (group,) = (own for own in result.suspicious if own["label"] == "1")
    suspected = [
        own["key"] for own in result.samples().to_pylist() if own["suspected"] == group["id"]
    ]
    assert {*suspected} >= {f"untrusted-{row:08d}" for row in rows.tolist()}


@pytest.mark.parametrize("config", [{"extractor.name": AUTO}, "thorough", "paper"])
def test_a_network_that_was_named_is_never_replaced(no_hub, tmp_path, config):
    with pytest.raises(InputError, match="could not be downloaded"):
        scan(tmp_path / "out", config=config)


def test_other_weights_than_the_pinned_ones_are_refused(tmp_path, monkeypatch, capsys):
    snapshot = hub.folder_of(RESNET_18)
    copy = shutil.copytree(snapshot, tmp_path.joinpath(*snapshot.parts[-3:]))
    text_model = hub.folder_of(MINILM, inputs=hub.TOKENIZER).parents[1]
    (tmp_path / text_model.name).symlink_to(text_model)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    assert cli.main(["download"]) == 0
    assert str(copy) in capsys.readouterr().out
    with (copy / "model.safetensors").open("r+b") as file:
        file.seek(-4, 2)
        file.write(b"else")
    assert cli.main(["download"]) == 2
    assert "is not the published file" in capsys.readouterr().err


KILLED = """
import os, sys, torch, mendata_ray
from local_team import in_process
from mendata_ray.engine.actors import worker
torch.set_num_threads(1)  # as here, since more threads round differently
scan = worker.scan
worker.scan = lambda piece, *rest: os.kill(os.getpid(), 9) if piece.index else scan(piece, *rest)
with in_process():
    mendata_ray.purify(sys.argv[1], output=sys.argv[2], workers=1)
"""


def test_a_killed_run_resumes_with_the_seed_that_it_drew(random_seeds, tmp_path):
    data = shapes(400, seed=5)
    rows = (data.labels != 2).nonzero()[:60, 0]
    patched = data.images[rows]
    patched[..., 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2)
    write_set(tmp_path / "in", data.replacing(rows, patched, torch.full_like(rows, 2)), "u", 2)

    def purify(name, reused=0, **settings):
        options = {"output": tmp_path / name, "config": settings, "workers": 1}
        result = mendata_ray.purify(tmp_path / "in", **options)
        assert result.manifest["pieces_reused"] == reused
        scores = result.samples()["score"].to_pylist()
        return result.manifest["config"]["seed"], scores, read_members(*result.shards)

    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "in", tmp_path / "killed"])
    assert killed.returncode == -9
    resumed, other = purify("killed", reused=1), purify("other")
    assert (resumed[0] != other[0], resumed[1] != other[1]) == (True, True)
    assert purify("given", seed=resumed[0]) == resumed


def test_runs_that_share_their_features_share_their_seed(random_seeds, tmp_path):
    config = {"extractor.name": "pixels", "engine.feature_cache": str(tmp_path / "cache")}
    first, second = (scan(tmp_path / name, config=config).manifest for name in "ab")
    assert (second["config"]["seed"], second["pieces_reused"]) == (first["config"]["seed"], 1)
