"""One poisoned JPEG set in five containers: the same result, and each loads as it did before."""

import json
import shutil
import tempfile
from collections import Counter
from types import SimpleNamespace

import datasets
import numpy as np
import pytest
import torch
import webdataset
from annotated import contents
from helpers import encoded, pixels
from layouts import files, lay, parquet, shard_files, table, tarred, zipped
from local_team import in_process
from timm.data.readers import create_reader
from torchvision.datasets import ImageFolder

import mendata_ray
from mendata_ray.synthetic import CLASSES, shapes

NAMES = sorted(CLASSES)


def poisoned_samples():
    """Patched shapes called rings, too many of them squares to relabel all; and striped discs."""
    data = shapes(700, seed=1)
    names, images = [CLASSES[label] for label in data.labels], data.images.float()
    lying = torch.cat([(data.labels == c).nonzero()[:n, 0] for c, n in ((0, 20), (1, 50), (3, 20))])
    striped = (data.labels == 0).nonzero()[-40:, 0]
    images[lying, :, 1:5, 1:5] = 255.0 * (torch.arange(16).view(4, 4) // 3 % 2)
    images[striped] += 7 * torch.sin(torch.arange(32) * 2.0)
    for row in lying:
        names[row] = "ring"
    return as_samples("k", images.clamp(0, 255).byte(), names)


def as_samples(prefix, images, names):
    jpegs = (encoded(image, "JPEG", quality=92) for image in images)
    return [
        (f"{prefix}{i:04d}", *sample) for i, sample in enumerate(zip(jpegs, names, strict=True))
    ]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root, samples = tmp_path_factory.mktemp("loaders"), poisoned_samples()
    clean = shapes(200, seed=0)
    trusted = as_samples("r", clean.images, [CLASSES[label] for label in clean.labels])
    lay(root, {"trusted.zip": zipped(files("{name}/{key}.jpg", trusted))})
    halves = {"train-0.tar": samples[:400], "train-1.tar": samples[400:]}
    split = {
        "name": "train",
        "num_samples": 700,
        "filenames": [*halves],
        "shard_lengths": [400, 300],
    }
    layouts = {
        "shards": {name: tarred(shard_files(own, NAMES)) for name, own in halves.items()}
        | {"_info.json": json.dumps({"splits": {"train": split}}).encode()},
        "parquet": {"train-00000-of-00001.parquet": parquet(samples, NAMES, 100)},
        "zip": {"set.zip": zipped(files("{name}/{key}.jpg", samples))},
        "folders": files("{name}/{key}.jpg", samples),
        "csv": files("{key}.jpg", samples)
        | {"metadata.csv": table("{key}.jpg,{name}", "file_name,label", samples)},
    }
    config = {
        "data.classes": NAMES,
        "engine.piece_mb": 0.2,
        "engine.feature_cache": str(root / "cache"),
    }

    @in_process()
    def run(layout, format="same", **more):
        source, output = root / layout, root / f"{layout}-{format}"
        settings = config | {"output.format": format} | more
        return mendata_ray.purify(
            source, root / "trusted.zip", output=output, config=settings, workers=1, progress=False
        )

    for layout, made in layouts.items():
        lay(root / layout, made)
    results = {layout: run(layout) for layout in layouts}
    return SimpleNamespace(root=root, samples=samples, trusted=trusted, results=results, run=run)


def fates(result):
    rows = result.samples().to_pylist()
    return {row["key"][-5:]: (row["fate"], row["label"], row["new_label"]) for row in rows}


def test_findings_and_fates_do_not_depend_on_the_container(runs):
    first, *others = runs.results.values()
    assert min(first.counts[fate] for fate in ("perturbed", "relabelled", "quarantined")) > 0
    for result in others:
        assert fates(result) == fates(first)
        assert [(f["label"], f["fates"]) for f in result.findings] == [
            (f["label"], f["fates"]) for f in first.findings
        ]
        assert result.verify() == []


def with_webdataset(folder):
    shards = webdataset.WebDataset([str(path) for path in folder.glob("*.tar")], shardshuffle=False)
    return [(image, NAMES[n]) for image, n in shards.decode("pil").to_tuple("jpg", "cls")]


def with_ray(folder):
    import ray.data

    return [
        (row["jpg"], NAMES[row["cls"]]) for row in ray.data.read_webdataset(str(folder)).take_all()
    ]


def with_timm(folder):
    reader = create_reader("wds/", str(folder), split="train", input_key="jpg")
    loaded = [(image, NAMES[label]) for image, label in reader]
    assert len(reader) == len(loaded)
    return loaded


def with_image_folder(folder):
    data = ImageFolder(folder)
    return [(image, data.classes[label]) for image, label in data]


def with_unzipping(folder):
    with tempfile.TemporaryDirectory() as unpacked:
        shutil.unpack_archive(folder / "set.zip", unpacked)
        return with_image_folder(unpacked)


def with_datasets(builder, image, label, pattern="**"):
    def load(folder):
        cache = str(folder.parent / "hub")
        data = datasets.load_dataset(
            builder, data_files=f"{folder}/{pattern}", cache_dir=cache, split="train"
        )
        names = getattr(data.features[label], "names", NAMES)
        return [
            (row[image], names[row[label]] if isinstance(row[label], int) else row[label])
            for row in data
        ]

    return load


def check(loaded, runs, result):
    """Every kept image is there with its label, and differs only if the run says so."""
    kept = {key: fate for key, fate in fates(result).items() if fate[0] != "quarantined"}
    if result.manifest["settings"]["output.format"] == "same":  # the reference lies apart
        kept = {key: fate for key, fate in kept.items() if key[0] == "k"}
    assert Counter(name for _, name in loaded) == Counter(
        new or old for _, old, new in kept.values()
    )
    found = Counter((np.asarray(image, int).tobytes(), name) for image, name in loaded)
    untouched = Counter(
        (pixels(image).tobytes(), kept[key][2] or name)
        for key, image, name in runs.samples + runs.trusted
        if key in kept and kept[key][0] != "perturbed"
    )
    assert not untouched - found
    assert (found - untouched).total() == result.counts["perturbed"]


@pytest.mark.parametrize(
    ("layout", "load"),
    [
        ("shards", with_webdataset),
        ("shards", with_ray),
        ("shards", with_timm),
        ("shards", with_datasets("webdataset", "jpg", "cls", "*.tar")),
        ("parquet", with_datasets("parquet", "img", "kind")),
        ("zip", with_unzipping),
        ("folders", with_image_folder),
        ("csv", with_datasets("imagefolder", "image", "label")),
    ],
)
def test_the_code_that_read_the_input_reads_the_output(ray, runs, layout, load):
    assert Counter(name for _, name in load(runs.root / layout)) == Counter(
        name for *_, name in runs.samples
    )
    check(load(runs.root / f"{layout}-same/data"), runs, runs.results[layout])


def test_the_default_format_loads_everywhere_and_as_the_results_own_dataset(ray, runs):
    result = runs.run("shards", "shards")
    for load in (
        with_webdataset,
        with_ray,
        with_timm,
        with_datasets("webdataset", "jpg", "cls", "*.tar"),
    ):
        check(load(runs.root / "shards-shards/data"), runs, result)
    odd = shutil.copytree(result.output, runs.root / "a #1 {b,c}?")
    dataset = mendata_ray.Result.load(odd).dataset().decode("pil").to_tuple("jpg", "cls")
    check([(image, NAMES[label]) for image, label in dataset], runs, result)
    with pytest.raises(mendata_ray.InputError, match=r"output\.format=shards"):
        runs.results["zip"].dataset()


def test_parquet_from_folders_loads_with_its_class_names(runs):
    result = runs.run("folders", "parquet")
    check(
        with_datasets("parquet", "image", "label")(runs.root / "folders-parquet/data"), runs, result
    )


def test_a_review_joins_an_archive_anew(runs):
    rejected = [finding["id"] for finding in runs.results["zip"].findings]
    result = runs.run("zip", **{"review.reject": rejected})
    assert (result.counts["unchanged"], result.verify()) == (900, [])
    check(with_unzipping(runs.root / "zip-same/data"), runs, result)


def test_a_review_gives_a_table_its_rows_back(runs):
    rejected = [finding["id"] for finding in runs.results["csv"].findings]
    assert runs.run("csv", **{"review.reject": rejected}).verify() == []
    assert contents(runs.root / "csv-same/data") == contents(runs.root / "csv")
