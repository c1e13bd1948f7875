"""Folders that the first release wrote open, and their commands return or resume them."""

import json
import shutil

import pytest
from format_1 import commands
from helpers import FILTER, assert_same_data, keys_with, mendata
from layouts import files, lay
from releases import run_release, stored

from mendata_ray import InputError, Result, purify
from mendata_ray.config import load_config

pytestmark = pytest.mark.usefixtures("ray")


@pytest.fixture(scope="module")
def old(poisoned, tmp_path_factory):
    """The release's own code, taken from git, writes the folders."""
    folder = tmp_path_factory.mktemp("old")
    lay(poisoned.untrusted.parent, files("wrapped/images/{name}/{key}.jpg"))
    run_release("2aacb2c", "format_1.py", poisoned.untrusted.parent, folder)
    return folder


@pytest.mark.parametrize(
    ("name", "fate"), [("default", "perturbed"), ("quarantine", "quarantined"), ("scan", "flagged")]
)
def test_a_finished_run_is_returned_as_it_is(old, poisoned, name, fate):
    before = stored(old / name)
    result = commands(poisoned.untrusted.parent, old)[name]()
    assert stored(old / name) == before
    assert result.manifest["format"] == 1
    assert result.verify() == Result.load(old / name).verify() == []
    assert keys_with(result, fate) == poisoned.keys
    assert (result.counts[fate], result.counts["relabelled"]) == (60, 0)
    assert set(result.samples()["new_label"].to_pylist()) == {None}
    assert f"60 {fate}" in str(result)


def test_the_command_line_returns_it_too_but_not_for_other_settings(old, poisoned):
    sources = ["--untrusted", poisoned.untrusted, "--reference", poisoned.reference]
    assert "Already finished" in mendata("purify", *sources, "--output", old / "default").stderr
    with pytest.raises(InputError, match="`action` was 'perturb' and is now 'auto'"):
        purify(**poisoned.sources, output=old / "default", config="quick")


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("default", ["state/written/[0-3].json"]),
        ("default", ["state/written/*", "state/rounds/1.json"]),
        ("quarantine", ["state/written/*", "state/rounds/1.json"]),
        ("default", ["state/written/*", "state/rounds/*.json"]),
    ],
)
def test_an_unfinished_run_resumes(old, poisoned, purified, tmp_path, name, lost):
    output = shutil.copytree(old / name, tmp_path / name)
    for path in [path for pattern in [*lost, "manifest.json"] for path in output.glob(pattern)]:
        path.unlink()
    filtered_already = (output / "state/rounds/0.json").exists()
    result = commands(poisoned.untrusted.parent, tmp_path)[name]()
    assert (result.manifest["resumed"], result.manifest["pieces_reused"]) == (True, 7)
    assert result.counts == Result.load(old / name).counts
    assert_same_data(output, old / name if filtered_already else purified.output)
    assert commands(poisoned.untrusted.parent, tmp_path)[name]().manifest == result.manifest


def test_a_run_keeps_the_reading_of_its_inputs_that_it_began_with(old, poisoned, tmp_path):
    """That release took a wrapper folder for the only class."""
    output = shutil.copytree(old / "folders", tmp_path / "folders")
    again = commands(poisoned.untrusted.parent, tmp_path)["folders"]
    assert again().manifest["format"] == 1
    (output / "manifest.json").unlink()
    shutil.rmtree(output / "state/written")
    resumed = again()
    assert resumed.manifest["pieces_reused"] == 1
    assert_same_data(output, old / "folders")
    shutil.rmtree(output / "state")
    assert again().manifest == resumed.manifest


def test_stored_settings_mean_the_spectrum_and_their_action(old):
    manifest = json.loads((old / "default/manifest.json").read_text())
    for config in (manifest["config"], old / "tune/best.yaml", {"format": 1}):
        assert load_config(config).decisive().items() >= FILTER.items()
    assert load_config(manifest["config"]).decisive() == manifest["settings"] | {
        "data.classes": None
    }


def test_an_evaluation_and_a_search_are_not_done_again(old, poisoned):
    again = commands(poisoned.untrusted.parent, old)
    rows = json.loads((old / "evaluate/results.json").read_text())["rows"]
    before = set(stored(old / "evaluate"))
    assert again["evaluate"]().rows == again["evaluate"]().rows == rows
    assert set(stored(old / "evaluate")) == before
    trials = json.loads((old / "tune/search.json").read_text())["trials"]
    assert again["tune"]().trials == trials
