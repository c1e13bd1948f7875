"""Folders that the second release wrote open, and their commands return or resume them."""

import shutil
from types import SimpleNamespace

import pytest
from annotated import Shape, contents
from format_2 import purify, with_default
from helpers import keys_with
from layouts import files, lay, parquet, zipped
from releases import run_release, stored

from mendata_ray import Result
from mendata_ray.models import weights

pytestmark = pytest.mark.usefixtures("team")
ITEMS = Shape.drawn(0)[1]
ANNOTATED = Shape("images", ("csv", "list"), ("caption", "voc")).files(ITEMS)
# Today each of these is read otherwise, or refused.
SOURCES = {
    "a copy, as shards": files("{name}/{key}.jpg")
    | files("copy/{name}/{key}.jpg")
    | {"classes.txt": b"1 bird\n2 cat\n3 dog"},
    "parts, as same": Shape("parts", ("jsonl",), ("mask",)).files(ITEMS),
    "annotations, the same": ANNOTATED,
    "a zip, the same": {"set.zip": zipped(ANNOTATED)},
    "coded splits, the same": {"data/a.parquet": parquet(split=[0, 1] * 9), "README.md": b"Pets"},
}


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    sources, folder = tmp_path_factory.mktemp("sources"), tmp_path_factory.mktemp("old")
    for name, made in SOURCES.items():
        lay(sources / name, made)
    run_release("eeee67f", "format_2.py", sources, folder)
    return SimpleNamespace(sources=sources, folder=folder)


@pytest.mark.parametrize("name", SOURCES)
def test_a_run_is_returned_or_resumed_with_the_reading_that_it_began_with(old, tmp_path, name):
    before, source = stored(old.folder / name), old.sources / name
    finished = purify(source, old.folder)
    assert (stored(old.folder / name), finished.verify()) == (before, [])
    assert set(finished.samples()["tags"].to_pylist()) == {None}

    output = shutil.copytree(old.folder / name, tmp_path / name)
    (output / "manifest.json").unlink()
    (output / "state/written/0.json").unlink()
    resumed = purify(source, tmp_path)
    assert resumed.manifest["pieces_reused"] == len(finished.manifest["pieces"])
    assert (resumed.counts, resumed.verify()) == (finished.counts, [])
    assert keys_with(resumed, "quarantined") == keys_with(finished, "quarantined") != set()
    then, now = (contents(folder / name / "data") for folder in (old.folder, tmp_path))
    images = [path for path in then if not path.endswith(("csv", "jsonl"))]  # tables keep more now
    assert [now[path] for path in images] == [then[path] for path in images]

    shutil.rmtree(output / "state")
    assert purify(source, tmp_path).manifest == Result.load(output).manifest == resumed.manifest


@pytest.mark.parametrize("has_package", [True, False])
@pytest.mark.parametrize("lost", ["rounds/1.json", "rounds", "features/scan-*"])
def test_a_default_run_keeps_its_network_and_seed(old, tmp_path, monkeypatch, has_package, lost):
    if not has_package:
        monkeypatch.setattr(weights, "PACKAGE", "absent")
    output = shutil.copytree(old.folder / "default", tmp_path / "default")
    before, finished = stored(output), with_default(tmp_path)
    assert stored(output) == before
    assert finished.counts["relabelled"] > 70
    assert "Evidence of tampering" in str(finished)

    for path in (output / "manifest.json", output / "state/written", *output.glob(f"state/{lost}")):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    resumed = with_default(tmp_path)
    for key in ("seed", "extractor"):
        assert resumed.manifest["config"][key] == finished.manifest["config"][key]
    then, now = (
        keys_with(result, "relabelled") for result in (Result.load(old.folder / "default"), resumed)
    )
    assert len(then ^ now) <= (20 if lost == "rounds" else 0)
