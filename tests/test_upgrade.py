"""What each earlier release stored still opens. The release's own code, from git, writes it."""

import json
import pickle
import shutil
from types import SimpleNamespace

import pytest
import webdataset
from annotated import Shape
from earlier import PATCHED, WRONG, commands, samples_of
from helpers import assert_same_data, keys_with, read_members, shards_in
from layouts import files, lay, parquet, shard_files, table, tarred, zipped
from releases import run_release, stored

from mendata_ray import InputError, Result, purify
from mendata_ray.config import load_config

RELEASES = {1: "2aacb2c", 2: "eeee67f", 3: "75e7005"}
ITEMS = Shape.drawn(0)[1]
ANNOTATED = Shape("images", ("csv", "list"), ("caption", "voc")).files(ITEMS)
# Today most of these are read otherwise, or refused.
ODD = {
    1: {"a wrapper, as shards": files("images/{name}/{key}.jpg")},
    2: {
        "a copy, as shards": files("{name}/{key}.jpg") | files("copy/{name}/{key}.jpg"),
        "parts, as same": Shape("parts", ("jsonl",), ("mask",)).files(ITEMS),
        "a zip, the same": {"set.zip": zipped(ANNOTATED)},
        "coded splits, the same": {"data/a.parquet": parquet(split=[0, 1] * 9)},
    },
    3: {
        "annotations, as edits": ANNOTATED,
        "vendors, as edits": files("{key}.jpg")
        | {"a.csv": table("{key}.jpg,{name}", "file,vendor")},
        "a flag, as edits": {"a.parquet": parquet(test=[False, True] * 9)},
        "hidden members, as edits": {
            "0.tar": tarred({f".x/{k}": v for k, v in shard_files().items()} | shard_files())
        },
    },
}


@pytest.fixture(scope="module")
def written(poisoned, tmp_path_factory):
    sources, folders = tmp_path_factory.mktemp("sources"), {}
    for role in ("untrusted", "reference"):
        shutil.copytree(poisoned.sources[role], sources / role)

    def by(format):
        if format not in folders:
            for name, made in ODD[format].items():
                lay(sources / f"odd-{format}" / name, made)
            folder = tmp_path_factory.mktemp("old")
            run_release(RELEASES[format], "earlier.py", sources, folder)
            folders[format] = folder
        return SimpleNamespace(sources=sources, folder=folders[format])

    return by


@pytest.fixture
def copy(written, tmp_path, team):
    """A copy of one old folder, and the command that made it."""

    def of(format, name):
        old = written(format)
        output = shutil.copytree(old.folder / name, tmp_path / name)
        return output, commands(format, old.sources, tmp_path)[name]

    return of


RUNS = [(format, name) for format in RELEASES for name in ("filtered", "scan", *ODD[format])]


@pytest.mark.parametrize(("format", "name"), [*RUNS, (3, "doubted")])
def test_a_finished_run_loads_verifies_and_is_returned_untouched(copy, format, name):
    output, command = copy(format, name)
    before, manifest = stored(output), json.loads((output / "manifest.json").read_text())
    result = command()
    assert (stored(output), result.verify(), result) == (before, [], Result.load(output))
    assert (result.manifest["format"], result.manifest["findings"]) == (
        format,
        manifest["findings"],
    )
    assert result.counts.items() >= manifest["counts"].items() | {("skipped", 0)}
    assert len(result.samples()) == result.counts["untrusted"] + result.counts["reference"]
    assert f"{result.counts['unchanged']:,} unchanged" in str(result)
    if name == "filtered":
        assert len(list(result.dataset())) == 1600


@pytest.mark.parametrize("format", RELEASES)
def test_other_settings_or_inputs_are_refused(copy, written, format):
    output, command = copy(format, "filtered")
    sources = written(format).sources
    sets = (sources / "untrusted", sources / "reference")
    settings = {"extractor.name": "spectrum", "action": "perturb"}
    with pytest.raises(InputError, match=r"`data\.caption` was .* and is now 'txt'"):
        purify(*sets, output=output, config=settings | {"data.caption": "txt"})
    with pytest.raises(InputError, match=r"\(reference\) is gone"):
        purify(sets[0], output=output, config=settings)
    added = shutil.copy(sets[0] / "part-0.tar", sets[0] / "part-9.tar")
    try:
        with pytest.raises(InputError, match=r"part-9\.tar \(untrusted\) has changed"):
            command()
    finally:
        added.unlink()


@pytest.mark.parametrize("format", RELEASES)
def test_an_unfinished_run_starts_again(copy, poisoned, format):
    output, command = copy(format, "filtered")
    (output / "manifest.json").unlink()
    result = command()
    assert (result.manifest["format"], result.verify()) == (4, [])
    assert keys_with(result, "perturbed") == poisoned.keys
    assert command().manifest == result.manifest


@pytest.mark.parametrize("format", [2, 3])
def test_a_finding_can_be_given_back_and_treated_again(copy, written, format):
    output, command = copy(format, "filtered")
    old, result = written(format), command(reject="F1")
    supplied = (x for role in ("reference", "untrusted") for x in shards_in(old.sources / role))
    assert read_members(*result.shards) == read_members(*supplied)
    assert (result.evidence, result.verify()) == (False, [])
    result, first = command(accept="F1"), Result.load(old.folder / "filtered")
    assert_same_data(output, first.output)
    assert result.samples().select(["fate", "score"]) == first.samples().select(["fate", "score"])
    assert (result.counts, result.manifest["config"]) == (first.counts, first.manifest["config"])
    assert command().manifest == result.manifest


def test_a_group_that_was_only_shown_can_be_accepted(copy):
    output, command = copy(3, "doubted")
    old = Result.load(output)
    (shown,) = (group["id"] for group in old.suspicious if group["label"] == "0")
    result = command(accept=shown)
    assert keys_with(result, "relabelled") == keys_with(old, "relabelled") != set()
    treated = keys_with(result, "relabelled") | keys_with(result, "quarantined")
    rows = {int(key.removeprefix("untrusted-")) for key in treated}
    assert rows >= {*PATCHED.tolist()}
    assert len(rows ^ {*PATCHED.tolist(), *WRONG.tolist()}) <= len(WRONG) // 4


@pytest.mark.parametrize("name", ODD[3])
def test_edits_give_the_samples_that_they_gave(written, name):
    old = written(3)
    result, then = Result.load(old.folder / name), (old.folder / f"{name}.pickle").read_bytes()
    assert samples_of(result) == pickle.loads(then)
    assert result.counts["quarantined"] > 0
    if name.startswith("hidden"):
        shard = webdataset.WebDataset(
            str(old.sources / "odd-3" / name / "0.tar"), shardshuffle=False
        )
        kept = [x["__key__"] for x in shard.map(result.edits()) if x["__key__"][0] != "."]
        assert kept == [x["__key__"] for x in pickle.loads(then)]


@pytest.mark.parametrize("format", RELEASES)
def test_a_search_is_returned_and_an_evaluation_is_kept(ray, written, tmp_path, format):
    old = written(format)
    for name in ("tune", "evaluate"):
        shutil.copytree(old.folder / name, tmp_path / name)
    again, before = commands(format, old.sources, tmp_path), stored(tmp_path)
    search = again["tune"]()
    assert search.trials == json.loads((tmp_path / "tune/search.json").read_text())["trials"]
    assert (stored(tmp_path), load_config(search.config).extractor.name) == (before, "spectrum")
    assert again["evaluate"]().rows
    assert set(stored(tmp_path).values()) >= set(before.values())


def test_settings_mean_what_they_meant():
    first, second = (load_config({"format": format}) for format in (1, 2))
    assert (first.action, first.extractor.name, first.output.lossless) == (
        "perturb",
        "spectrum",
        True,
    )
    assert (second.action, second.seed, second.data.caption, second.format) == (
        "auto",
        0,
        "none",
        4,
    )
    named = load_config({"format": 3, "extractor.name": "spectrum+pixels+./net"})
    assert named.extractor.name == "spectrum+pixels+patches+./net"


@pytest.mark.parametrize(
    ("stored", "name"),
    [
        ({"format": 2, "extractor.name": "spectrum+efficientnet-lite0"}, "auto"),
        ({"preset": "paper-lite"}, "resnet18"),
        ({"extractor": {"name": "efficientnet-lite0", "layer": "blocks.7"}}, "resnet18"),
    ],
)
def test_settings_that_name_lite0_load_and_say_what_takes_its_place(stored, name):
    with pytest.warns(UserWarning, match="ResNet-18 in its place"):
        extractor = load_config(stored).extractor
    assert (extractor.name, extractor.layer) == (name, None)
