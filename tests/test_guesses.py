"""Folders that look like classes may be parts, copies, levels or masks."""

import pytest
import torch
from annotated import contents, mask_of, voc
from helpers import write_set
from layouts import NAMES, SAMPLES, TRUTH, files, lay, read, rewrite, shard_files, table, tarred

import mendata_ray
from mendata_ray import InputError
from mendata_ray.classifiers.training import Labelled
from mendata_ray.synthetic import shapes

FOLDERS, UNLABELLED = files("{name}/{key}.jpg"), dict.fromkeys(TRUTH, "")
BIRD, CAT = SAMPLES[0][1], SAMPLES[1][1]


def dealt(pattern):
    return {pattern.format(n=1 + i // 9, key=k, name=c): x for i, (k, x, c) in enumerate(SAMPLES)}


def beside(pattern, make=mask_of):
    return {pattern.format(key=k, name=c): make(i) for i, (k, _, c) in enumerate(SAMPLES)}


@pytest.mark.parametrize("part", ["part_{n}", "batch-0{n}", "HAM_images_part_{n}", "images_00{n}"])
def test_parts_are_no_classes(tmp_path, part):
    assert read(lay(tmp_path / "a", dealt(part + "/{name}/{key}.jpg"))).labels == TRUTH
    source = lay(tmp_path / "b", dealt(part + "/{key}.jpg"))
    assert (read(source).labels, "taken for parts" in read(source).warnings) == (UNLABELLED, True)
    assert len(set(read(source, label="folder").labels.values())) == 2
    lay(source, {"metadata.csv": table("{key},{name},7", "image_id,kind,batch")})
    assert read(source).labels == TRUTH


def test_numbered_classes_are_classes(tmp_path):
    assert set(read(lay(tmp_path, dealt("class_{n}/{key}.jpg"))).labels.values()) == {
        "class_1",
        "class_2",
    }


@pytest.mark.parametrize("preset", ["default", "quick"])
def test_labels_that_mean_nothing_give_no_all_clear(team, tmp_path, preset):
    data = shapes(600, seed=3)
    dealt_out = Labelled(
        data.images, torch.randperm(600, generator=torch.Generator().manual_seed(0)) % 3, 3
    )
    verdicts = []
    for name, own in (("true", data), ("dealt", dealt_out)):
        write_set(tmp_path / name, own, "k")
        result = mendata_ray.scan(
            tmp_path / name, output=tmp_path / f"{name}-out", config=preset, workers=1
        )
        reason = result.manifest["inconclusive"] or ""
        verdicts.append((result.evidence, "say nothing of what the images show" in reason))
    assert verdicts == [(False, False), (None, True)]


def test_a_handful_of_images_is_called_small_and_its_labels_are_not_blamed(team, tmp_path):
    dealt_out = torch.randperm(40, generator=torch.Generator().manual_seed(0)) % 2
    write_set(tmp_path / "in", Labelled(shapes(40, seed=3).images, dealt_out, 2), "k")
    result = mendata_ray.scan(tmp_path / "in", output=tmp_path / "out", workers=1)
    assert result.manifest["rounds"][0]["meaningless_labels"]
    assert result.manifest["inconclusive"].startswith("The classes are too small")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (files("photos/{name}/{key}.jpg"), "second copy.*Move `photos` away"),
        (files("old/backup/{name}/{key}.jpg", SAMPLES[:12]), "second copy.*Move `old/backup` away"),
        (files("cat - Copy/{key}.jpg", SAMPLES[1::3]), "`cat - Copy` repeats `cat`"),
        (files("more/{name}/x{key}.jpg"), "`more` is no class"),
    ],
)
def test_a_set_inside_the_set_is_refused(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        read(lay(tmp_path, FOLDERS | more))


def test_equal_names_and_sizes_alone_are_no_copy(tmp_path):
    made = {f"{name}/{i // 3}.jpg": image.ljust(2000) for i, (_, image, name) in enumerate(SAMPLES)}
    assert len(read(lay(tmp_path, made)).labels) == 18


def test_two_levels_of_names_need_a_choice_and_a_moved_image_makes_no_new_folder(tmp_path):
    homes = ["wild/frog", "wild/deer", "road/truck", "road/bus", "sea/ship", "sea/raft"]
    made = {f"{homes[i % 6]}/{key}.jpg": image for i, (key, image, _) in enumerate(SAMPLES)}
    source = lay(tmp_path / "in", made)
    with pytest.raises(InputError, match=r"data.label=folder.1.*data.label=folder.2"):
        read(source)
    for level, name, path in ((2, "bus", "road/bus/img00.jpg"), (1, "road", "road/img00.jpg")):
        rewrite(source, tmp_path / name, "same", {BIRD: name}, label=f"folder.{level}")
        assert contents(tmp_path / name / "data").keys() ^ made.keys() == {
            "wild/frog/img00.jpg",
            path,
        }


def test_sessions_inside_classes_need_none(tmp_path):
    made = {f"{c}/video{i // 2}/{k}.jpg": x for i, (k, x, c) in enumerate(SAMPLES)}
    made = {path.replace("video", path[0] + "-take"): image for path, image in made.items()}
    assert read(lay(tmp_path, made)).labels == TRUTH


def test_an_image_stays_in_its_split_when_all_are_read(tmp_path):
    made = files("train/{name}/{key}.jpg", SAMPLES[:9]) | files(
        "test/{name}/{key}.jpg", SAMPLES[9:]
    )
    rewrite(lay(tmp_path / "in", made), tmp_path, "same", {BIRD: "dog"}, split="all")
    assert contents(tmp_path / "data")["train/dog/img00.jpg"] == BIRD


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("{name}/{key}.jpg", "{name}/{key}_mask.png"),
        ("{name}/{key}.jpg", "{name}/{key}.png"),
        ("{name}/images/{key}.jpg", "{name}/masks/{key}.png"),
        ("data/{name}/{key}.jpg", "ground_truth/{name}/{key}_segmentation.png"),
        ("images/{key}.jpg", "outlines/{key}.png"),
        ("left/{key}_leftImg8bit.jpg", "gtFine/{key}_gtFine_labelIds.png"),
        ("x/photo_{key}.jpg", "y/mask_{key}.png"),
    ],
)
def test_masks_are_no_samples_and_follow_their_images(tmp_path, images, masks):
    source = lay(tmp_path / "in", files(images) | beside(masks))
    found = read(source)
    assert found.labels.keys() == TRUTH.keys()
    assert "taken for the masks" in found.warnings
    moves = {CAT: None} | ({BIRD: "dog"} if "{name}" in images else {})
    rewrite(source, tmp_path, "same", moves)
    assert contents(tmp_path / "data") == {
        pattern.format(key=key, name=moves.get(image, name)): data
        for i, (key, image, name) in enumerate(SAMPLES)
        for pattern, data in ((images, image), (masks, mask_of(i)))
        if image != CAT
    }
    assert len(read(source, image="all", label="none").samples) == 36


@pytest.mark.parametrize(
    "more",
    [
        beside("{name}/{key}_mask.jpg", lambda i: SAMPLES[i][1] + b" "),
        {"cat/img01_mask.png": mask_of(1)},
    ],
    ids=["photographs", "a few"],
)
def test_a_name_alone_hides_no_image_from_examination(tmp_path, more):
    assert len(read(lay(tmp_path, FOLDERS | more)).samples) == 18 + len(more)


BOXES = {image: {name, "bird"} for image, name in TRUTH.items()}


def yolo(i):
    return f"0 0.5 0.5 0.2 0.2\n{i % 3} 0.1 0.1 0.1 0.1".encode()


@pytest.mark.parametrize(
    "made",
    [
        files("images/train/{key}.jpg")
        | beside("labels/train/{key}.txt", yolo)
        | {"data.yaml": b"names:\n  0: bird\n  1: cat\n  2: dog\n", "images/val/img01.jpg": b"held"}
        | {"labels/val/img01.txt": b"2 0 0 1 1", ".gitattributes": b"*.jpg binary"},
        files("obj/{key}.jpg") | beside("obj/{key}.txt", yolo) | {"obj.names": b"bird\ncat\ndog"},
        files("JPEGImages/{key}.jpg")
        | beside("Annotations/{key}.xml", lambda i: voc("x.jpg", ["bird", NAMES[i % 3]])),
    ],
    ids=["YOLO", "Darknet", "VOC"],
)
def test_boxes_are_several_labels_and_go_with_their_image(tmp_path, made):
    found = read(source := lay(tmp_path / "in", made))
    assert (found.tags, found.labels) == (BOXES, UNLABELLED)
    rewrite(source, tmp_path, "same", {CAT: None})
    assert contents(tmp_path / "data") == {
        p: x for p, x in made.items() if "img01" not in p or "val" in p
    }


def test_scenes_of_a_detection_set_are_no_classes(tmp_path):
    made = dealt("images/street{n}/{key}.jpg")
    for i, path in enumerate(list(made)):
        made[path.replace("images", "labels").replace("jpg", "txt")] = b"%d 0.5 0.5 1 1" % (i % 3)
    assert read(lay(tmp_path, made)).labels == UNLABELLED


def test_a_packed_set_may_begin_with_its_annotations(tmp_path):
    orphans = {f"VOC/Annotations/a{n}.xml": voc("x.jpg", []) for n in range(40)}
    made = orphans | beside(
        "VOC/Annotations/{key}.xml", lambda i: voc("x.jpg", ["bird", NAMES[i % 3]])
    )
    made |= files("VOC/JPEGImages/{key}.jpg")
    source = lay(tmp_path / "in", {"set.tar.gz": tarred(made, "gz")})
    assert read(source).tags == BOXES
    rewrite(source, tmp_path, "same", target=3000)
    assert contents(tmp_path / "data") == made


@pytest.mark.parametrize(
    ("labels", "listing", "message"),
    [
        (["1", "2", "3"], "bird\ncat\ndog", r"numbers from 1 to 3, but classes\.txt"),
        (["0", "1", "2"], "1 bird\n2 cat\n3 dog", r"classes\.txt numbers its names from 1"),
        (["bird", "bird|cat", "cat|dog"], "", "several labels to an image"),
    ],
)
def test_labels_in_shards_are_checked_after_the_scan(team, tmp_path, labels, listing, message):
    members = {
        k: labels[int(x)].encode() if k.endswith("cls") else x for k, x in shard_files().items()
    }
    source = lay(tmp_path / "in", {"0.tar": tarred(members), "classes.txt": listing.encode()})
    with pytest.raises(InputError, match=message):
        mendata_ray.scan(source, output=tmp_path / "out", config="quick", workers=1)
