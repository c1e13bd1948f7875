"""What other libraries export goes back to them: partitions, Arrow, arrays, cards and zips."""

import io
import json
import zipfile

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from annotated import contents
from helpers import picture, pixels, read_members
from layouts import NAMES, SAMPLES, TRUTH, files, lay, parquet, read, rewrite, shard_files, tarred

import mendata_ray
from mendata_ray import InputError

BIRD, CAT = SAMPLES[0][1], SAMPLES[1][1]
MOVES = {BIRD: "dog", CAT: None}
MOVED = {image: name for image, name in (TRUTH | MOVES).items() if name}


def purify(source, output, **more):
    config = {"preset": "quick", "output.format": "same", "strength": 0.25} | more
    return mendata_ray.purify(source, output=output, config=config, workers=1, progress=False)


@pytest.mark.parametrize("by", [["label"], ["year", "species"], ["split", "label"]])
def test_a_relabelled_row_moves_to_its_partition(tmp_path, by):
    rows = [
        {"image": x, by[-1]: f"a/{name}", "year": 2020 + i // 9, "split": "train"}
        for i, (_, x, name) in enumerate(SAMPLES)
    ]
    rows += [rows[0] | {"image": b"held out", "split": "test"}]
    pq.write_to_dataset(pa.Table.from_pylist(rows), tmp_path / "in", by)
    assert read(tmp_path / "in").labels == {x: f"a/{name}" for x, name in TRUTH.items()}
    rewrite(tmp_path / "in", tmp_path, "same", {BIRD: "a/dog", CAT: None})
    found = {row["image"]: row[by[-1]] for row in pq.read_table(tmp_path / "data").to_pylist()}
    assert found == {x: f"a/{name}" for x, name in (MOVED | {b"held out": "bird"}).items()}
    rewrite(tmp_path / "in", tmp_path / "other", "parquet")
    assert len(set(read(tmp_path / "other/data").labels.values())) == 3


@pytest.mark.parametrize(
    ("more", "tags"),
    [
        ({"labels": [[n % 3, 2] for n in range(18)]}, {"0", "2"}),
        ({"objects": [{"bbox": [[0, 0, 1, 1]] * 3, "category": [0, 1, 0]}] * 18}, {"0", "1"}),
        ({"furry": [1] * 18, "wet": [1, 0] * 9}, {"furry", "wet"}),
    ],
)
def test_parquet_keeps_several_labels_as_several(tmp_path, more, tags):
    pq.write_table(pa.table({"image": list(TRUTH)} | more), tmp_path / "a.parquet")
    assert read(tmp_path).tags[BIRD] == tags


def hub_set(samples=SAMPLES):
    features = datasets.Features(
        {
            "image": datasets.Image(),
            "label": datasets.ClassLabel(names=NAMES),
            "n": datasets.Value("int8"),
        }
    )
    rows = [
        {"image": {"bytes": x, "path": None}, "label": c, "n": i}
        for i, (_, x, c) in enumerate(samples)
    ]
    return datasets.Dataset.from_list(rows, features)


def labels_in(data):
    data = data.cast_column("image", datasets.Image(decode=False))
    return {row["image"]["bytes"]: data.features["label"].names[row["label"]] for row in data}


@pytest.mark.parametrize("target", [2**20, 1500])
def test_save_to_disk_loads_from_disk(tmp_path, target):
    splits = datasets.DatasetDict(train=hub_set(), test=hub_set(SAMPLES[:3]))
    splits.save_to_disk(tmp_path / "in", num_shards={"train": 9, "test": 1})
    datasets.load_from_disk(tmp_path / "in")["train"].map(lambda row: {"n": 0})  # leaves a cache
    assert read(tmp_path / "in").labels == TRUTH
    moves = MOVES | {SAMPLES[2][1]: None, SAMPLES[3][1]: None}  # all of one shard
    rewrite(tmp_path / "in", tmp_path, "same", moves, target=target)
    assert not list(tmp_path.glob("data/*/cache*"))
    again = datasets.load_from_disk(tmp_path / "data")
    assert labels_in(again["train"]) == {x: name for x, name in (TRUTH | moves).items() if name}
    assert labels_in(again["test"]) == {x: name for _, x, name in SAMPLES[:3]}


def test_an_arrow_file_that_is_cut_between_batches_is_noticed(tmp_path):
    hub_set().save_to_disk(tmp_path)
    (path,) = tmp_path.glob("*.arrow")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="damaged or is not Arrow"):
        read(tmp_path)


def test_a_hub_repository_still_passes_its_own_cards_check(team, tmp_path):
    card = "---\ndataset_info:\n  splits:\n"
    card += "".join(
        f"  - name: {s}\n    num_bytes: 9\n    num_examples: 18\n" for s in ("train", "test")
    )
    made = {f"data/{split}-00000-of-00001.parquet": parquet() for split in ("train", "test")}
    source = lay(tmp_path / "in", made | {"README.md": f"{card}---\n18 pets.".encode()})
    assert purify(source, tmp_path / "out", action="quarantine").verify() == []
    loaded = datasets.load_dataset(str(tmp_path / "out/data"), cache_dir=str(tmp_path / "hub"))
    assert loaded.num_rows == {"train": 14, "test": 18}


def test_held_out_shards_strays_and_indexes_are_kept_but_not_trained_on(team, tmp_path):
    splits = {
        s: {"name": s, "num_samples": 18, "filenames": [f"{s}-0.tar"]} for s in ("train", "val")
    }
    made = {
        "train-0.tar": tarred({"README.md": b"hello"} | shard_files()),
        "val-0.tar": tarred(shard_files()),
        "_info.json": json.dumps({"splits": splits}).encode(),
        "classes.txt": b"bird\r\ncat\r\ndog",
    }
    result = purify(lay(tmp_path / "in", made), tmp_path / "out", action="quarantine")
    found = contents(tmp_path / "out/data")
    assert (found.keys(), result.verify()) == (made.keys(), [])
    assert all(found[name] == made[name] for name in ("val-0.tar", "classes.txt"))
    assert read_members(*result.shards)[0] == ("README.md", b"hello")
    assert [s["num_samples"] for s in json.loads(found["_info.json"])["splits"].values()] == [
        14,
        18,
    ]
    assert len(list(result.dataset().to_tuple("jpg", "cls"))) == 14


IMAGES, LABELS = np.stack([picture(seed) for seed in range(18)]), np.arange(18) % 3


@pytest.mark.parametrize(
    ("images", "labels", "more"),
    [
        ("train_images", "train_labels", {"val_images": IMAGES[::-1], "val_labels": LABELS}),
        ("x", "y", {"names": np.array(NAMES), "masks": IMAGES[..., 0] > 99}),
        ("arr_0", "arr_1", {}),
    ],
)
@pytest.mark.parametrize(
    "form",
    [
        lambda n: n,
        lambda n: n[:, None],
        lambda n: np.eye(3)[n],
        lambda n: np.array(["a", "bb", "ccc"])[n],
    ],
)
def test_arrays_lose_and_change_the_same_rows(tmp_path, images, labels, more, form):
    np.savez_compressed(tmp_path / "a.npz", **{images: IMAGES, labels: form(LABELS)}, **more)
    samples = read(tmp_path / "a.npz").samples
    assert np.array_equal([pixels(sample.data) for sample in samples], IMAGES)
    moves = {samples[0].data: str(samples[2].label), samples[1].data: None}
    rewrite(tmp_path / "a.npz", tmp_path, "same", moves, target=4000)
    kept = [0, *range(2, 18)]
    wanted = more | {images: IMAGES[kept], labels: form(np.array([2, *LABELS[2:]]))}
    wanted |= {"masks": more["masks"][kept]} if "masks" in more else {}
    with np.load(tmp_path / "data/a.npz") as found:
        assert {*found} == {*wanted}
        assert all(
            np.array_equal(found[k], x) and found[k].dtype == x.dtype for k, x in wanted.items()
        )


def test_retouched_rows_keep_their_arrays_type_and_axes(team, tmp_path):
    images = (IMAGES.transpose(0, 3, 1, 2) / 255).astype(np.float32)
    np.savez(tmp_path / "a.npz", images=images, labels=LABELS)
    result = purify(tmp_path / "a.npz", tmp_path / "out", action="perturb")
    found = np.load(tmp_path / "out/data/a.npz")["images"]
    rms = np.sqrt(np.square(255 * (found - images)).mean((1, 2, 3)))
    assert (found.dtype, np.count_nonzero(rms)) == (np.float32, 4)
    assert rms == pytest.approx(result.samples()["change_rms"].to_numpy(), abs=0.01)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": IMAGES.reshape(18, -1), "y": LABELS}, r"no array of images.*`x \(18, 840\)`"),
        ({"x": IMAGES, "y": np.array([None] * 18)}, "`y` holds Python objects"),
        ({"before": IMAGES, "after": IMAGES}, "`data.image=before`, `data.image=after`"),
    ],
)
def test_arrays_that_cannot_be_read_say_why(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis", "cp866"])
def test_a_zip_in_a_code_page_keeps_its_names(tmp_path, encoding):
    class Unflagged(zipfile.ZipInfo):
        def _encodeFilenameFlags(self):
            return self.filename.encode(encoding), self.flag_bits

    names = dict(
        zip(
            NAMES,
            ["птица", "кот", "пёс"] if encoding == "cp866" else ["表", "猫", "犬"],
            strict=True,
        )
    )

    def made(labels):
        return files(
            "{name}/{key}.jpg", [(k, x, names[labels[x]]) for k, x, _ in SAMPLES if x in labels]
        )

    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, data in made(TRUTH).items():
            archive.writestr(Unflagged(name), data)
    found = read(tmp_path / "a.zip")
    assert "code page" in found.warnings
    (path,) = rewrite(
        tmp_path / "a.zip", tmp_path, "same", {BIRD: found.labels[SAMPLES[2][1]], CAT: None}
    )
    with zipfile.ZipFile(io.BytesIO(path.read_bytes()), metadata_encoding=encoding) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == made(MOVED)
