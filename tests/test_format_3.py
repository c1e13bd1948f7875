"""A folder that the third release wrote opens, and its command returns, resumes or reviews it."""

import shutil

import pytest
from format_3 import PATCHED, WRONG, purify
from helpers import keys_with
from releases import run_release, stored

from mendata_ray import Result

pytestmark = pytest.mark.usefixtures("team")


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    output = tmp_path_factory.mktemp("old") / "out"
    run_release("75e7005", "format_3.py", output)
    return Result.load(output)


@pytest.fixture
def copy(old, tmp_path):
    return shutil.copytree(old.output, tmp_path / "out")


def treated(result):
    keys = keys_with(result, "relabelled") | keys_with(result, "quarantined")
    return {int(key.removeprefix("untrusted-")) for key in keys}


def test_a_finished_run_is_returned_untouched(old, copy):
    before, result = stored(copy), purify(copy)
    assert (stored(copy), result.verify(), result.findings) == (before, [], old.findings)
    assert "Evidence of tampering" in str(result)


@pytest.mark.parametrize("lost", ["written", "rounds/1.json"])
def test_a_run_is_resumed_with_its_views_and_its_decisions(old, copy, lost):
    (copy / "manifest.json").unlink()
    shutil.rmtree(copy / "state/written")
    (copy / "state" / lost).unlink(missing_ok=True)
    result = purify(copy)
    assert result.manifest["config"]["extractor"] == old.manifest["config"]["extractor"]
    assert treated(result) >= treated(old) >= {*PATCHED.tolist()}
    assert len(treated(result) - treated(old) - {*WRONG.tolist()}) <= 4
    assert keys_with(result, "relabelled") >= keys_with(old, "relabelled") != set()


def test_a_review_treats_what_was_shown_and_gives_a_finding_back(old, copy):
    (shown,) = (group["id"] for group in old.suspicious if group["label"] == "0")
    found = treated(purify(copy, accept=shown, reject="F1"))
    assert len(found ^ {*WRONG.tolist()}) <= len(WRONG) // 4
