"""`output.format=edits`: the original files, edited as they are read, equal a full copy."""

import io
import json
import os
import pickle
import shutil
from collections import Counter

import datasets
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
import webdataset
from helpers import encoded, write_tar
from layouts import lay
from local_team import in_process

import mendata_ray
from mendata_ray import InputError
from mendata_ray.synthetic import CLASSES, shapes

LAYOUTS = ("shards", "parquet", "folder")


def uid(row):
    return f"{row * 2654435761 % 2**32:08x}{row:024x}"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Patched shapes are called rings, some true discs get stripes, and one file is broken."""
    root, data = tmp_path_factory.mktemp("inputs"), shapes(800, seed=1)
    lying, striped = (data.labels != 2).nonzero()[:90, 0], (data.labels == 0).nonzero()[-60:, 0]
    patched = data.images[lying]
    patched[..., 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2)
    stripes = data.images[striped] + 6 * torch.sin(torch.arange(32) * 2.0)
    data = data.replacing(lying, patched, torch.full_like(lying, 2)).replacing(striped, stripes)
    files, labels = list(map(encoded, data.images)), data.labels.tolist()
    files[700] = files[700][:100]
    for shard, rows in enumerate((range(500), range(500, 800))):
        members = [
            (f"u{row:03d}.{field}", content)
            for row in rows
            for field, content in (
                ("png", files[row]),
                ("cls", b"%d" % labels[row]),
                ("json", json.dumps({"uid": uid(row)}).encode()),
            )
        ]
        write_tar(root / f"shards/{shard}.tar", members)
    images = [{"bytes": file, "path": f"u{row:03d}.png"} for row, file in enumerate(files)]
    (root / "parquet").mkdir()
    table = pa.table({"image": images, "label": labels, "row": range(800)})
    pq.write_table(table, root / "parquet/0.parquet", 100)
    lay(
        root / "folder",
        {f"{CLASSES[labels[row]]}/u{row:03d}.png": files[row] for row in range(800)},
    )
    return root


def both(source, output, **settings):
    settings |= {"data.on_error": "skip", "engine.piece_mb": 0.5, "seed": 0}
    settings |= {"engine.feature_cache": f"{output}/cache"}
    return [
        mendata_ray.purify(
            str(source),
            output=f"{output}/{format}",
            overrides=settings | {"output.format": format},
            progress=False,
        )
        for format in ("edits", "shards")
    ]


@pytest.fixture(scope="module")
def runs(inputs, tmp_path_factory):
    with in_process():
        return {name: both(inputs / name, tmp_path_factory.mktemp(name)) for name in LAYOUTS}


def plain(samples):
    return [{k: v for k, v in x.items() if k == "__key__" or k[:2] != "__"} for x in samples]


def pairs(copy):
    return Counter((x["png"], int(x["cls"])) for x in copy.dataset())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_edited_originals_are_the_samples_of_a_copy(runs, layout, tmp_path, monkeypatch):
    edits, copy = runs[layout]
    assert min(copy.counts[fate] for fate in ("perturbed", "relabelled", "skipped")) > 0
    assert len(edits.manifest["pieces"]) > 1
    monkeypatch.chdir(tmp_path)
    assert plain(mendata_ray.Result.load(edits.output).dataset()) == plain(copy.dataset())
    stored, whole = (
        sum(x["bytes"] for x in run.manifest["files"] if x["path"].startswith("data/"))
        for run in runs[layout]
    )
    assert stored < whole / 6
    assert (edits.verify(), edits.shards) == ([], [])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_on_an_object_store(team, s3, inputs, layout, tmp_path):
    store, local = fsspec.filesystem("s3", **s3), tmp_path / "in"
    shutil.copytree(inputs / layout, local, ignore=shutil.ignore_patterns("u[1-7]*", "0.tar"))
    store.put(str(local), f"bucket/edits/{layout}/in", recursive=True)
    root, settings = f"s3://bucket/edits/{layout}", {"storage.options.s3": s3}
    quick = {"extractor.name": "spectrum", "action": "perturb", "strength": 0.1}
    edits, copy = both(f"{root}/in", f"{root}/out", **settings, **quick)
    assert copy.counts["perturbed"] > 0
    loaded = mendata_ray.Result.load(edits.output, settings)
    assert plain(loaded.dataset()) == plain(copy.dataset())


def test_loader_workers_share_the_samples_and_decode_them(runs):
    edits, copy = runs["parquet"]
    dataset = edits.dataset().shuffle(50).decode("torchrgb").to_tuple("__key__", "png", "cls")
    loaded = list(torch.utils.data.DataLoader(dataset, batch_size=None, num_workers=2))
    assert sorted(key for key, *_ in loaded) == sorted(x["__key__"] for x in copy.dataset())
    assert loaded[0][1].shape == (3, 32, 32)


@pytest.mark.parametrize("swap", [b"PNG", b'"uid"', None])
def test_a_swapped_shard_is_refused_even_with_its_size_and_date(team, inputs, tmp_path, swap):
    shard = shutil.copytree(inputs / "shards", tmp_path / "in") / "1.tar"
    edits, _ = both(shard, tmp_path, **{"extractor.name": "spectrum"})
    before, was = shard.read_bytes(), shard.stat()
    head, _, tail = before.rpartition(swap or b"PNG")
    shard.write_bytes(head + swap.swapcase() + tail if swap else before + bytes(512))
    os.utime(shard, ns=(was.st_atime_ns, was.st_mtime_ns))
    seen = []
    with pytest.raises(InputError, match=r"1\.tar is no longer what was scanned"):
        seen.extend(sample["__key__"] for sample in edits.dataset())
    assert "u799" not in seen
    shard.write_bytes(before)  # a new date alone is no fault
    assert len(list(edits.dataset())) == sum(edits.counts[x] for x in ("unchanged", "perturbed"))


def test_a_file_added_to_a_folder_is_not_read(team, inputs, tmp_path):
    folder = shutil.copytree(
        inputs / "folder", tmp_path / "in", ignore=shutil.ignore_patterns("u[1-7]*")
    )
    edits, _ = both(folder, tmp_path, **{"extractor.name": "spectrum"})
    before = [sample["__key__"] for sample in edits.dataset()]
    shutil.copy(inputs / "folder/cross/u799.png", folder / "cross")
    assert [sample["__key__"] for sample in edits.dataset()] == before != []


def test_the_function_with_webdataset(inputs, runs):
    result, copy = runs["shards"]
    edits = pickle.loads(stored := pickle.dumps(result.edits()))
    assert len(stored) < 3000
    original = webdataset.WebDataset(f"{inputs}/shards/{{0..1}}.tar", shardshuffle=False)
    assert plain(original.map(edits)) == plain(copy.dataset())
    with pytest.raises(InputError, match="before anything is decoded"):
        list(
            webdataset.WebDataset(f"{inputs}/shards/0.tar", shardshuffle=False)
            .decode("pil")
            .map(edits)
        )


def test_the_function_with_ray_data(ray, inputs, runs):
    (result, copy), edits = runs["parquet"], runs["parquet"][0].edits()
    rows = ray.data.read_parquet(f"{inputs}/parquet").filter(edits.keeps).map(edits).take_all()
    assert Counter((x["image"]["bytes"], x["label"]) for x in rows) == pairs(copy)
    assert len(rows) < result.counts["untrusted"] + result.counts["reference"] + 1


@pytest.mark.parametrize("layout", ["parquet", "folder"])
def test_the_function_with_hugging_face(inputs, runs, layout, tmp_path):
    (result, copy), kind = runs[layout], {"parquet": "parquet", "folder": "imagefolder"}[layout]
    edits = result.edits()
    data = datasets.load_dataset(kind, data_dir=inputs / layout, split="train", cache_dir=tmp_path)
    data = data.cast_column("image", datasets.Image(decode=False)).filter(edits.keeps).map(edits)
    stored = (x["image"]["bytes"] or fsspec.open(x["image"]["path"]).open().read() for x in data)
    assert Counter(zip(stored, data["label"], strict=True)) == pairs(copy)
    assert data.cast_column("image", datasets.Image())[0]["image"].size == (32, 32)


def test_the_list_for_datacomp_has_the_untreated_samples_in_order(runs):
    result, _ = runs["shards"]
    uids = np.load(io.BytesIO(fsspec.open(f"{result.output}/uids.npy").open().read()))
    kept = (x["key"] for x in result.samples().to_pylist() if x["fate"] == "unchanged")
    assert uids.dtype == np.dtype("u8,u8")
    assert [f"{a:016x}{b:016x}" for a, b in uids] == sorted(uid(int(key[1:])) for key in kept)
    assert not any(x["path"] == "uids.npy" for x in runs["parquet"][0].manifest["files"])


def test_a_review_gives_the_samples_back(team, inputs, runs, tmp_path):
    shutil.copytree(runs["shards"][0].output.removesuffix("/edits") + "/cache", tmp_path / "cache")
    first, _ = both(inputs / "shards", tmp_path)
    edits, copy = both(inputs / "shards", tmp_path, **{"review.reject": "F1"})
    assert edits.counts["unchanged"] > first.counts["unchanged"]
    assert plain(edits.dataset()) == plain(copy.dataset())
    assert edits.verify() == []


def test_what_has_no_edits_says_so(runs, tmp_path):
    with pytest.raises(InputError, match=r"output\.format=edits"):
        runs["shards"][1].edits()
    with pytest.raises(InputError, match="data in memory"):
        mendata_ray.purify(shapes(4, 0).images, output=tmp_path, config={"output.format": "edits"})
