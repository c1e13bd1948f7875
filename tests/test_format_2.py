"""Folders that the second release wrote open, and their commands return or resume them."""

import shutil
from types import SimpleNamespace

import pytest
from annotated import Shape, contents
from format_2 import purify
from helpers import keys_with
from layouts import files, lay, parquet, zipped
from releases import run_release, stored

from mendata_ray import Result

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
