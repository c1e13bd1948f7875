"""A person judges the groups in a report, by running the commands that it prints."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import keys_with, read_members, shards_in, write_set
from local_team import in_process

import mendata_ray
from mendata_ray import InputError, Result, cli
from mendata_ray.config import load_config
from mendata_ray.synthetic import shapes

# So strict that only the patch is evidence, and the wrong labels are merely suspicious.
STRICT = {"critic.significance": 1e-18}


@pytest.fixture(scope="module")
def doubted(address, tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("review") / "it's $here", shapes(800, seed=1)
    patched, wrong = (data.labels != 2).nonzero()[:70, 0], (data.labels != 0).nonzero()[-36:, 0]
    data.images[patched, :, 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2).byte()
    data.labels[patched], data.labels[wrong] = 2, 0
    write_set(folder / "in", data, "u", shards=2)

    @in_process()
    def run(output=folder / "out", **review):
        overrides = STRICT | {"review": review}
        return mendata_ray.purify(
            folder / "in", output=output, overrides=overrides, address=address, progress=False
        )

    first = shutil.copytree(run().output, folder / "first")
    patched, wrong = ({f"u{row:05d}" for row in rows.tolist()} for rows in (patched, wrong))
    return SimpleNamespace(
        folder=folder, run=run, first=Result.load(first), patched=patched, wrong=wrong
    )


def treated_keys(result):
    return keys_with(result, "relabelled") | keys_with(result, "quarantined")


@pytest.mark.parametrize("width", [360, 1200])
def test_each_group_has_its_own_part_of_the_page(visit, doubted, width):
    page = visit(doubted.first, width)
    for name, kind, label, shard in (
        ("F1", "finding", 2, "part-0.tar"),
        ("S1", "suspicious", 0, "part-1.tar.gz"),
    ):
        part = page.locator(f"section#{name}")
        assert part.locator("h3").inner_text() == f"{name} · {kind} · class {label}"
        shown = [part.locator(f"img[alt={alt}]").count() for alt in ("member", "classmate")]
        assert (shown, part.locator("img[alt=pattern]").count()) == ([8, 8], 1)
        assert shard in part.locator(".origins").inner_text()
    assert "left alone" in page.locator("#S1 .outcome").inner_text()
    assert "left out" in page.locator("#F1 .outcome").inner_text()
    assert not treated_keys(doubted.first) & doubted.wrong


def test_the_printed_commands_apply_a_judgement_and_take_it_back(visit, doubted, tmp_path):
    def follow(selector):
        command = visit(Result.load(doubted.folder / "out")).locator(selector).inner_text()
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        subprocess.run(command, shell=True, check=True, cwd=tmp_path, env=os.environ | path)
        return Result.load(doubted.folder / "out")

    result = follow("#S1 pre.accept")
    assert result.manifest["review"] == {"accept": ["S1"], "reject": []}
    assert result.manifest["pieces_reused"] == 2
    assert [finding["id"] for finding in result.findings] == ["F1", "S1"]
    assert len(treated_keys(result) & doubted.wrong) >= 27
    assert treated_keys(result) >= doubted.patched
    assert (result.verify(), result.suspicious) == ([], [])
    assert doubted.run().manifest == result.manifest

    result = doubted.run(reject="S1,F1")
    assert read_members(*result.shards) == read_members(*shards_in(doubted.folder / "in"))
    assert (result.evidence, result.verify()) == (False, [])

    result = follow("#F1 pre.accept")
    assert result.manifest["review"] == {"accept": ["F1"], "reject": ["S1"]}
    assert read_members(*result.shards) == read_members(*doubted.first.shards)


def test_a_review_leaves_no_stale_file_in_class_folders(team, poisoned, tmp_path):
    def run(**review):
        settings = {"preset": "quick", "output.format": "folder", "review": review}
        result = mendata_ray.purify(**poisoned.sources, output=tmp_path, config=settings)
        assert result.verify() == []
        return len(list(tmp_path.glob("data/*/*.png")))

    assert [run(), run(reject="f1"), run(accept="F1")] == [1540, 1600, 1540]


def test_a_review_that_cannot_be_applied_changes_nothing(doubted, tmp_path):
    output = shutil.copytree(doubted.first.output, tmp_path / "out")
    with pytest.raises(InputError, match=r"no group S9\. Its ids are F1, S1"):
        doubted.run(output, accept="S9")
    shutil.rmtree(output / "state")
    with pytest.raises(InputError, match="state, which was deleted"):
        doubted.run(output, accept="S1")
    assert Result.load(output).verify() == []


@pytest.mark.parametrize(
    ("review", "message"),
    [({"accept": "dog"}, "ids from the report"), ({"accept": "S1", "reject": "s1"}, "keep one")],
)
def test_bad_judgements_are_refused(review, message):
    with pytest.raises(InputError, match=message):
        load_config({"review": review})


def test_a_script_gets_json_and_a_status(doubted, capsys):
    words = ["purify", "--untrusted", str(doubted.folder / "in"), "--output", doubted.first.output]
    words += ["critic.significance=1e-18", "--json"]
    assert (cli.main([*words, "--fail-on-evidence"]), cli.main(words)) == (3, 0)
    summary = json.loads(capsys.readouterr().out.splitlines()[0])
    assert summary["evidence"] is True
    assert [group["id"] for group in summary["findings"] + summary["suspicious"]] == ["F1", "S1"]
