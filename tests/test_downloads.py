"""Miniatures of real downloads. A builder writes any items, so it also says what a run leaves."""

import json
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from annotated import CLASSES, Item, contents, mask_of, voc
from layouts import lay, read, rewrite, tarred, zipped

from mendata_ray.errors import InputError

NAMES = ["bird", "cat", "dog"]
TRAIN, HELD_OUT = (
    [Item(n, f"img{n:02d}", CLASSES[n % 3]) for n in numbers]
    for numbers in (range(18), range(18, 24))
)


def spelled(pattern, item):
    if callable(pattern):
        return pattern(item)
    return pattern.format(i=item.number, key=item.key, c=item.label, name=NAMES[item.label])


def images(pattern, items):
    return {spelled(pattern, item): item.image for item in items}


def masks(pattern, items):
    return {spelled(pattern, item): mask_of(item.number) for item in items}


def sides(pattern, text, items):
    return {spelled(pattern, item): spelled(text, item).encode() for item in items}


def lines(pattern, items, head=""):
    rows = [head] * bool(head) + [spelled(pattern, item) for item in items]
    return "".join(f"{row}\n" for row in rows).encode()


def tabled(row, head="", path="labels.csv"):
    return lambda own: images("{key}.jpg", own) | {path: lines(row, own, head)}


def hot(item, words, delimiter):
    return delimiter.join([f"{item.key}.jpg", *(words[item.label == c] for c in range(3))])


def coco(items):
    found = {
        "images": [{"id": x.number, "file_name": f"{x.number:012d}.jpg"} for x in items],
        "annotations": [{"image_id": x.number, "category_id": x.label + 2} for x in items],
        "categories": [{"id": number, "name": name} for number, name in enumerate(NAMES, 2)],
    }
    return json.dumps(found).encode()


def label_studio(items):
    tasks = [
        {
            "annotations": [{"result": [{"value": {"choices": [NAMES[x.label]]}}]}],
            "data": {"image": f"/data/upload/1/{x.key}.jpg"},
        }
        for x in items
    ]
    return images("images/{key}.jpg", items) | {"export.json": json.dumps(tasks).encode()}


def split_by(column, training, other):
    return lambda own: (
        images("{key}.jpg", own + HELD_OUT)
        | {
            "labels.csv": lines("{key}.jpg,{name}," + training, own, f"file,label,{column}")
            + lines("{key}.jpg,{name}," + other, HELD_OUT)
        }
    )


def in_parts(folder):
    return lambda own: (
        images(lambda x: f"{folder.format(1 + x.number % 2)}/{x.key}.jpg", own)
        | {"meta.csv": lines("{key},{name}", own, "image_id,kind")}
    )


NAMED = {
    "COCO with its validation file": lambda own: (
        images("train2017/{i:012d}.jpg", own)
        | images("val2017/{i:012d}.jpg", HELD_OUT)
        | {"instances_train2017.json": coco(own), "instances_val2017.json": coco(HELD_OUT)}
    ),
    "a sample submission whose numbers name training images too": lambda own: (
        images("train/{i}.jpg", own)
        | images(lambda x: f"test/{x.number - 18}.jpg", HELD_OUT)
        | {"trainLabels.csv": lines("{i},{name}", own, "id,label")}
        | {"sampleSubmission.csv": lines("{i},cat", TRAIN[:6], "id,label")}
    ),
    "a training log beside numbered images": lambda own: (
        images("{name}/{i}.jpg", own) | {"results.csv": lines("{i},0.{i}1", TRAIN, "epoch,loss")}
    ),
    "Label Studio": label_studio,
    "paths of another machine": lambda own: (
        images("images/{key}.jpg", own)
        | {"labels.csv": lines("/content/drive/{key}.jpg,{name},1", own, "file,choice,annotator")}
    ),
    "Places": lambda own: (
        images("data/{name[0]}/{name}/{key}.jpg", own)
        | {"places.txt": lines("/{name[0]}/{name}/{key}.jpg {c}", own)}
    ),
    "boxes in one cell": lambda own: (
        images("{name}/{key}.jpg", own)
        | {"boxes.csv": lines("{key},{name} 1 2 3 {i} {name} 4 5 6 7", own, "ImageId,Prediction")}
    ),
    "boxes with no header": tabled("{key}.jpg,1,2,{i},4,{name}"),
    "boxes by their sides": tabled("{key}.jpg,{name},1,2,3,4", "file,kind,left,top,w,h"),
    "run lengths": tabled("{key}.jpg,{name},{i}1 3 55 2", "ImageId,kind,EncodedPixels"),
    "yes and no": tabled(lambda x: hot(x, ("no", "yes"), ","), "file,bird,cat,dog"),
    "CelebA's count and header": lambda own: tabled(
        lambda x: hot(x, ("-1", "1"), " "), f"{len(own)}\nbird cat dog", "attributes.txt"
    )(own),
    "one-hot with no header": lambda own: (
        tabled(lambda x: hot(x, "01", " "), path="train.flist")(own)
        | {"classes.txt": b"bird\ncat\ndog\n"}
    ),
    "a list of classes with a header": lambda own: (
        tabled(lambda x: f"{x.key}.jpg,{x.label + 1}", "file,label")(own)
        | {"classes.txt": b"id name\n1 bird\n2 cat\n3 dog\n"}
    ),
    "splits in a column of any name": split_by("evaluation_status", "train", "val"),
    "FER's splits": split_by("Usage", "Training", "PublicTest"),
    "queries": split_by("split", "train", "query"),
    "trainval beside train": lambda own: (
        images("{name}/{key}.jpg", own + HELD_OUT)
        | {"train.txt": lines("{key}", own), "val.txt": lines("{key}", HELD_OUT)}
        | {"trainval.txt": lines("{key}", own + HELD_OUT)}
    ),
    "parts of the training set": in_parts("train_{}"),
    "repeated downloads": in_parts("images ({})"),
    "classes unpacked into themselves": lambda own: images("{name}/{name}/{key}.jpg", own),
    "masks in a folder for each class": lambda own: (
        images("{name}/{name}/{key}.jpg", own) | masks("{name}/{name} GT/{key}.png", own)
    ),
    "masks with an unknown ending": lambda own: (
        images("{name}/{key}.png", own) | masks("{name}/{key}_lesion.png", own)
    ),
    "two kinds of masks that agree": lambda own: (
        images("JPEGImages/{name}/{key}.jpg", own)
        | masks("SegmentationClass/{key}.png", own)
        | masks("SegmentationObject/{key}.png", own)
    ),
}
UNNAMED = {
    "CamVid": lambda own: images("train/{key}.png", own) | masks("trainannot/{key}.png", own),
    "DRIVE": lambda own: (
        images("training/images/{i}_training.tif", own)
        | masks("training/1st_manual/{i}_manual1.gif", own)
        | images("test/images/{i}_test.tif", HELD_OUT)
    ),
    "Carvana": tabled("{key}.jpg,{i}1 3 55 2", "img,rle_mask"),
}
TAGGED = {
    "Cityscapes": lambda own: (
        images(lambda x: f"left/{'ab'[x.number % 2]}town/{x.key}.png", own)
        | sides(
            lambda x: f"gtFine/{'ab'[x.number % 2]}town/{x.key}_polygons.json",
            '{{"objects": [{{"label": "road"}}, {{"label": "{name}"}}]}}',
            own,
        )
    ),
    "KITTI": lambda own: (
        images("image_2/{key}.png", own)
        | sides("calib/{key}.txt", "P0: 7.2e+02 0.0 6.0 0.0", own)
        | sides("label_2/{key}.txt", "{name} 0.0 0 -1.5 1 2 3 4", own)
    ),
    "Darknet": lambda own: (
        images("{key}.jpg", own)
        | sides("{key}.txt", "{c} 0.5 0.5 0.1 0.1", own)
        | {"_darknet.labels": b"bird\ncat\ndog"}
    ),
    "Oxford Pets": lambda own: (
        images("images/{key}.jpg", own)
        | {f"xmls/{x.key}.xml": voc("", [NAMES[x.label]]) for x in own}
        | {
            "list.txt": lines(
                "{key} {c} 1 1", own, "#Image ID SPECIES BREED ID\n#ID: 1:3 Class ids"
            )
        }
    ),
    "tags with a plus": tabled(
        lambda x: f"{x.key}.jpg,{NAMES[x.label]}" + "+road" * (x.number % 2), "file,labels"
    ),
}


@pytest.mark.parametrize("name", NAMED)
def test_classes_are_read_and_every_record_follows_a_change(tmp_path, name):
    source = lay(tmp_path / "in", NAMED[name](TRAIN))
    assert read(source).labels == {x.image: NAMES[x.label] for x in TRAIN}
    rewrite(source, tmp_path / "out", "same", {TRAIN[3].image: None, TRAIN[4].image: "dog"})
    after = [*TRAIN[:3], TRAIN[4]._replace(name=CLASSES[2]), *TRAIN[5:]]
    assert contents(tmp_path / "out/data") == NAMED[name](after)


@pytest.mark.parametrize("name", [*UNNAMED, *TAGGED])
def test_no_classes_are_invented(tmp_path, name):
    build = (UNNAMED | TAGGED)[name]
    found = read(source := lay(tmp_path / "in", build(TRAIN)))
    assert found.labels == {x.image: "" for x in TRAIN}
    for x in TRAIN:
        assert found.tags[x.image] - {"road"} == ({NAMES[x.label]} if name in TAGGED else set())
    rewrite(source, tmp_path / "out", "same", {TRAIN[3].image: None})
    assert contents(tmp_path / "out/data") == build(TRAIN[:3] + TRAIN[4:])


@pytest.mark.parametrize(("name", "pack"), [("train.zip", zipped), ("images.tar", tarred)])
def test_a_table_beside_an_archive_labels_it(tmp_path, name, pack):
    table = lines("{key}.jpg,{name}", TRAIN, "id,label")
    archive = pack(images("images/{key}.jpg", TRAIN))
    found = read(source := lay(tmp_path / "in", {name: archive, "labels.csv": table}))
    assert found.labels == {x.image: NAMES[x.label] for x in TRAIN}
    assert "labels.csv" not in found.warnings
    rewrite(source, tmp_path / "out", "same", {TRAIN[3].image: None, TRAIN[4].image: "dog"})
    expected = table.replace(b"img03.jpg,bird\n", b"").replace(b"04.jpg,cat", b"04.jpg,dog")
    assert (tmp_path / "out/data/labels.csv").read_bytes() == expected


def test_archives_of_classes_outrank_a_table_beside_them(tmp_path):
    files = {
        f"{name}.zip": zipped(images("{key}.jpg", TRAIN[c::3])) for c, name in enumerate(NAMES)
    }
    files["meta.csv"] = lines(lambda x: f"{x.key}.jpg,{x.number % 2}", TRAIN, "file,camera")
    assert Counter(read(lay(tmp_path, files)).labels.values()) == dict.fromkeys(NAMES, 6)


def test_codes_that_may_be_splits_stop_the_run(tmp_path):
    source = lay(tmp_path, split_by("subset", "0", "1")(TRAIN))
    with pytest.raises(InputError, match=r"`data\.split=0`"):
        read(source)
    assert len(read(source, split="0").labels) == 18


def test_numbered_folders_that_a_table_cuts_across_are_pointed_out(tmp_path):
    assert "`data.label=meta.csv.kind`" in read(lay(tmp_path, in_parts("{}")(TRAIN))).warnings


def region(number):
    rows = [{"image": x.image, "breed": x.name} for x in TRAIN[number::2]]
    pq.write_table(pa.Table.from_pylist(rows), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


@pytest.mark.parametrize(
    ("files", "cure"),
    [
        (in_parts("cam{}")(TRAIN), "data.label=meta.csv.kind"),
        (in_parts("2024-01-0{}")(TRAIN), "data.label=meta.csv.kind"),
        ({f"region=r{n}/0.parquet": region(n) for n in (0, 1)}, "data.label=breed"),
        (
            images("{name}/{key}.jpg", TRAIN) | sides("small/{key}.jpg", "{i}", TRAIN),
            "`small` repeats the names",
        ),
    ],
    ids=["cameras", "days", "regions", "thumbnails"],
)
def test_what_may_be_no_class_is_refused(tmp_path, files, cure):
    with pytest.raises(InputError, match=cure):
        read(lay(tmp_path, files))
