"""Data as it was downloaded: each image gets its own label, or the run stops and says why."""

import json

import pytest
from helpers import read_members
from layouts import (
    NAMES,
    SAMPLES,
    TRUTH,
    class_tars,
    files,
    lay,
    parquet,
    read,
    rewrite,
    shard_files,
    table,
    tarred,
    zipped,
)

from mendata_ray import InputError
from mendata_ray.sets.formats.compression import zstd
from mendata_ray.sets.inputs.understanding import layouts, renumbering

FLAT, FOLDERS = files("{key}.jpg"), files("{name}/{key}.jpg")
LISTED = {"classes.txt": "\n".join(NAMES).encode()}
CSV = {"metadata.csv": table("{key}.jpg,{name},a {name}", "file_name,label,text")}
HELD_OUT = [(f"held{i}", image + b"held out", name) for i, (_, image, name) in enumerate(SAMPLES)]
BATCHED = {
    f"{i // 6:05d}/{i // 6:05d}{i:04d}.{field}": data
    for i, (_, image, name) in enumerate(SAMPLES)
    for field, data in (
        ("jpg", image),
        ("txt", b"a pet"),
        ("json", b'{"label": "%s"}' % name.encode()),
    )
}
LAYOUTS = {
    "class folders": FOLDERS,
    "wrappers": files("set-master/images/{name}/{key}.jpg"),
    "splits": files("train/{name}/{key}.jpg") | files("test/{name}/{key}.jpg", HELD_OUT),
    "splits inside classes": files("{name}/train/{key}.jpg")
    | files("{name}/val/{key}.jpg", HELD_OUT),
    "a test split among the classes": FOLDERS | files("test/{name}/{key}.jpg", HELD_OUT),
    "a test split among the shards": {
        f"{i}.tar": tarred(shard_files(SAMPLES[i::3])) for i in range(3)
    }
    | {"val-000.tar": tarred(shard_files(HELD_OUT))}
    | LISTED,
    "letters": files("{name[0]}/{name}/{key}.jpg"),
    "a folder inside each class": files("{name}/images/{key}.jpg"),
    "img2dataset": BATCHED,
    "csv": FLAT | CSV,
    "csv of ids": files("train/{key}.jpg") | {"labels.csv": table("{key},{name}", "id,breed")},
    "csv with a split column": FLAT
    | files("{key}.jpg", HELD_OUT)
    | {
        "all.csv": table("{key}.jpg,{name},train", "path,class,split")
        + table("{key}.jpg,{name},test", "", HELD_OUT)
    },
    "spreadsheet": FLAT
    | {
        "l.csv": table("{name};{key}.JPG;\r", "Pets\r\n\r\nLabel;File;\r").decode().encode("utf-16")
    },
    "jsonl": FLAT | {"metadata.jsonl": table('{{"file_name": "{key}.jpg", "label": "{name}"}}')},
    "folders and a table": FOLDERS
    | {"metadata.csv": table("{name}/{key}.jpg,{name}", "file_name,label")},
    "zip": {"set.zip": zipped(files("wrapper/{name}/{key}.jpg") | {"__MACOSX/._a.jpg": b"x"})},
    "zip with a table": {"set.zip": zipped(FLAT | CSV)},
    "packed folder": {"set.tar.gz": tarred(files("set/{name}/{key}.jpg"), "gz")},
    "class tars": class_tars(),
    "tar of tars": {"train.tar": tarred(class_tars())},
    "tar of compressed tars": {"train.tar": tarred(class_tars("gz"))},
    "tar of shards": {"all.tgz": tarred({"0.tar": tarred(shard_files())}, "gz")} | LISTED,
    "xz": {"0.tar.xz": tarred(shard_files(), "xz")} | LISTED,
    "bzip2": {"0.tar.bz2": tarred(shard_files(), "bz2")} | LISTED,
    "zstd": {"0.tar.zst": zstd.compress(tarred(shard_files()))} | LISTED,
    "parquet": {"data/train-0.parquet": parquet(), "data/test-0.parquet": parquet(HELD_OUT)},
    "parquet with a split column": {
        "0.parquet": parquet(split=["train"] * 18),
        "1.parquet": parquet(HELD_OUT, split=["test"] * 18),
    },
}
MOVES = {SAMPLES[0][1]: "dog", SAMPLES[1][1]: None, SAMPLES[17][1]: "cat"}
MOVED = {image: name for image, name in (TRUTH | MOVES).items() if name}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("target", [2**20, 1500], ids=["whole", "divided"])
def test_each_image_gets_its_label_and_goes_back_as_it_came(tmp_path, layout, target):
    source = lay(tmp_path / "in", LAYOUTS[layout])
    found = read(source, target=target)
    assert found.labels == TRUTH
    assert len(found.samples) == len(SAMPLES)
    assert ("held-out" in found.warnings) == ("split" in layout or layout == "parquet")

    rewrite(source, tmp_path, "same", MOVES, target=target)
    again = read(tmp_path / "data", classes=NAMES)
    assert again.labels == MOVED
    assert len(again.samples) == len(MOVED)
    assert again.sources[0].kind == found.sources[0].kind
    assert again.sources[0].layout.labels == found.sources[0].layout.labels
    assert "row(s)" not in again.warnings


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("format", ["shards", "folder", "parquet"])
def test_any_layout_becomes_any_format(tmp_path, layout, format):
    rewrite(lay(tmp_path / "in", LAYOUTS[layout]), tmp_path, format, MOVES)
    assert read(tmp_path / "data", classes=NAMES).labels == MOVED


def test_side_files_and_other_columns_stay_with_their_samples(tmp_path):
    def first(layout):
        (shard, *_) = rewrite(lay(tmp_path / "in", layout), tmp_path / "out", "shards", MOVES)
        (tmp_path / "in").rename(tmp_path / f"done-{len(layout)}")
        members = read_members(shard)
        key = members[0][0].partition(".")[0]
        return {name[len(key) + 1 :]: data for name, data in members if name.startswith(key)}

    own = {"jpg": SAMPLES[0][1], "cls": b"2"}
    assert first(BATCHED) == own | {"txt": b"a pet", "json": b'{"label": "dog"}'}
    row = {"file_name": "img00.jpg", "label": "dog", "text": "a bird"}
    assert first(FLAT | CSV) == own | {"json": json.dumps(row).encode()}
    more = {
        "coarse_label": [0] * 18,
        "class_name": [name for *_, name in SAMPLES],
        "depth": [b"d"] * 18,
    }
    row = {"kind": 2, "coarse_label": 0, "class_name": "dog"}
    assert first({"a.parquet": parquet(**more)}) == own | {
        "depth.bin": b"d",
        "json": json.dumps(row).encode(),
    }


def test_a_hub_cache_is_read_through_its_links(tmp_path):
    lay(tmp_path, {"blobs/9f": parquet(), "blobs/0a": parquet(HELD_OUT), "refs/main": b"new"})
    for revision, name, blob in (
        ("new", "train", "9f"),
        ("new", "test", "0a"),
        ("old", "train", "0a"),
    ):
        link = tmp_path / f"snapshots/{revision}/data/{name}-00000-of-00001.parquet"
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(f"../../../blobs/{blob}")
    for source in (tmp_path, tmp_path / "snapshots/new", tmp_path / "snapshots/new/data/train-*"):
        assert read(source).labels == TRUTH


def test_zip_urls_and_brackets_in_the_working_directory(tmp_path, monkeypatch):
    inner = files("a/{name}/{key}.jpg") | {"b/0.tar": tarred(shard_files())}
    home = lay(tmp_path / "run [1]", {"a.zip": zipped(inner), "s-0.tar": tarred(shard_files())})
    monkeypatch.chdir(home)
    for source in (
        "zip://::file://{}/a.zip",
        "zip://a::file://{}/a.zip",
        "zip://b/0.tar::file://{}/a.zip",
        "s-*",
    ):
        assert read(source.format(home), classes=NAMES).labels == TRUTH


@pytest.mark.parametrize(
    ("contents", "settings", "message"),
    [
        (
            files("photo/{name}/{key}.jpg") | files("sketch/{name}/{key}.jpg"),
            {},
            r"data.label=folder.1` \(`photo`.* or `data.label=folder.2` \(`bird`",
        ),
        (files("val/{name}/{key}.jpg") | files("test/{name}/{key}.jpg"), {}, "data.split=test"),
        (
            FLAT | {"a.csv": table("{key}.jpg,{name},old", "file,animal,age")},
            {},
            "data.label=animal.*age",
        ),
        (FLAT | {"a.csv": table("{key}.jpg,0.37", "file,label")}, {}, "`0.37` are not classes"),
        (FLAT | {"a.csv": CSV["metadata.csv"] + b"img00.jpg,dog,\n"}, {}, "two labels"),
        (
            FOLDERS | {"a.csv": table("{key}.jpg,{key}", "file,label")},
            {},
            "divide the images differently",
        ),
        (FOLDERS, {"label": "json.label"}, "`data.label=json.label` does not apply"),
        (FOLDERS, {"image": "jpg"}, "`data.image=jpg` does not apply"),
        (FOLDERS, {"split": "test"}, "`data.split=test` does not apply"),
        ({"a.parquet": parquet()}, {"label": "animal"}, "does not apply.*has the columns `kind`"),
        (
            {"a.parquet": parquet(), "b.parquet": parquet(names=NAMES[::-1])},
            {},
            r"b\.parquet has other",
        ),
    ],
)
def test_what_is_ambiguous_or_does_not_apply_is_refused(tmp_path, contents, settings, message):
    with pytest.raises(InputError, match=message):
        read(lay(tmp_path / "in", contents), **settings)


@pytest.mark.parametrize(
    ("contents", "settings"),
    [
        (
            files("photo/{name}/{key}.jpg", SAMPLES[:9]) | files("x/{name}/{key}.jpg", SAMPLES[9:]),
            {"label": "folder.2"},
        ),
        (
            files("train/{name}/{key}.jpg", HELD_OUT) | files("val/{name}/{key}.jpg"),
            {"split": "validation"},
        ),
        (
            FLAT | {"a.csv": table("{key}.jpg,{name},old", "file,animal,label")},
            {"label": "a.csv.animal"},
        ),
        (FLAT | CSV, {"label": "metadata.csv"}),
        (BATCHED, {"label": "json.label"}),
    ],
)
def test_a_setting_settles_it(tmp_path, contents, settings):
    assert read(lay(tmp_path, contents), **settings).labels == TRUTH


def test_a_class_called_train_is_no_split(tmp_path):
    vehicles = {"bird": "train", "cat": "truck", "dog": "ship"}
    contents = files(
        "{name}/{key}.jpg", [(key, image, vehicles[name]) for key, image, name in SAMPLES]
    )
    assert read(lay(tmp_path, contents)).labels == {x: vehicles[name] for x, name in TRUTH.items()}


def test_the_reference_may_have_other_fields(tmp_path):
    own = {"a.photo.jpg": SAMPLES[0][1], "a.mask.png": b"", "a.kind": b"bird"}
    lay(tmp_path, {"u.tar": tarred(own), "r.tar": tarred(shard_files(SAMPLES[1:]))} | LISTED)
    assert read(tmp_path / "u.tar", tmp_path / "r.tar", image="photo", label="kind").labels == TRUTH


def test_what_was_not_read_is_counted_and_named(tmp_path):
    lay(tmp_path, {"0.tar": tarred(shard_files()), "1.tar.lz4": b"", "notes.md": b""})
    for source in (tmp_path, tmp_path / "*"):
        assert "2 other file(s)" in read(source).warnings
        assert all(name in read(source).warnings for name in ("`notes.md`", "`1.tar.lz4`"))


def test_a_dangling_link_is_one_bad_sample(tmp_path):
    (lay(tmp_path, FOLDERS) / "cat/gone.png").symlink_to("nowhere.png")
    problems = [(s.key, s.problem) for s in read(tmp_path).samples if s.problem]
    assert problems == [("cat/gone", "it is a link whose target is gone")]


def test_the_understanding_names_layout_labels_classes_and_counts(tmp_path):
    assert list(layouts(read(lay(tmp_path, LAYOUTS["splits"])).sources, [])) == [
        "Untrusted: 1 folder, with labels from the names of the folders under train/. "
        "18 images in 3 class(es): bird (6), cat (6), dog (6)."
    ]


def test_a_class_keeps_its_number_or_the_run_says_so(tmp_path):
    def warnings(name, contents, format):
        found = read(lay(tmp_path / name, contents))
        return " ".join(renumbering(found.sources, found.classes, format))

    backwards = {"0.tar": tarred(shard_files()), "classes.txt": b"dog\ncat\nbird"}
    assert "`dog` was 0 in the input, and is 2 to ImageFolder" in warnings("a", backwards, "folder")
    assert not warnings("a", backwards, "shards") + warnings("b", FOLDERS, "folder")
    numbered = {f"{n}/a.jpg": SAMPLES[n][1] for n in (1, 2, 10)}
    assert "`1` was 0 to ImageFolder, and is 1 in the output" in warnings("c", numbered, "shards")
    (tmp_path / "b/ant").mkdir()
    assert read(tmp_path / "b").classes.number("cat") == 2
    assert "`bird` was 1 to ImageFolder, and is 0" in warnings("b", {}, "same")


def test_a_reference_joins_its_own_layout_and_stays_out_of_another(tmp_path):
    for side, own in (("u", SAMPLES[:9]), ("r", SAMPLES[9:])):
        same_names = [(f"{i}", image, name) for i, (_, image, name) in enumerate(own)]
        rows = {"metadata.csv": table("{key}.jpg,{name}", "file_name,label", same_names)}
        lay(tmp_path / side, files("{key}.jpg", same_names) | rows)
    rewrite(tmp_path / "u", tmp_path / "a", "same", reference=tmp_path / "r")
    assert read(tmp_path / "a/data").labels == TRUTH
    archive = lay(tmp_path, {"u.zip": zipped(FOLDERS)}) / "u.zip"
    assert "`reference` folder" in read(archive, tmp_path / "r", format="same").warnings
    rewrite(archive, tmp_path / "b", "same", reference=tmp_path / "r")
    assert [len(read(tmp_path / "b" / x).labels) for x in ("data", "reference")] == [18, 9]


def test_cells_as_spreadsheets_and_numpy_write_them(tmp_path):
    cells = [
        "1.000000000000000000e+00",
        "2.00",
        "1E+00",
        "２",
        "n/a",
        "#DIV/0!",
        "",
        "-1",
        "7",
        "about 3",
    ]
    rows = "".join(f"{key}.jpg,{cell}\n" for (key, *_), cell in zip(SAMPLES, cells, strict=False))
    source = lay(
        tmp_path / "in",
        files("{key}.jpg", SAMPLES[:10]) | {"a.csv": f"file,label\n{rows}".encode()},
    )
    found = read(source)
    assert [s.label for s in found.samples] == [1, 2, 1, 2, None, None, None, None, 7, "about 3"]
    assert "are numbers, but for 1: `about 3`" in found.warnings
    rewrite(source, tmp_path, "same", {SAMPLES[0][1]: "7"})
    assert "img00.jpg,7" in (tmp_path / "data/a.csv").read_text()
