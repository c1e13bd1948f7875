"""Whatever a common loader can see is examined, or is not handed on."""

import io
import json
import pickle
import struct
from collections import Counter
from pathlib import Path

import datasets
import numpy as np
import pytest
import torch
import webdataset
import yaml
from dictated import LEAVE_OUT, RETOUCH, SETTINGS, dictating
from helpers import encoded, keys_with, picture, read_members
from layouts import NAMES, SAMPLES, files, lay, parquet, shard_files, table, tarred
from PIL import ExifTags, Image, ImageOps

import mendata_ray
from mendata_ray import InputError
from mendata_ray.synthetic import CLASSES, shapes

pytestmark = pytest.mark.usefixtures("team")
CHEQUER = np.indices((5, 5)).sum(0) % 2
IMAGES = [image for _, image, _ in SAMPLES]


def purify(root, contents, fates=None, name="out", **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    source = lay(root / "in", contents) if contents else root / "in"
    with dictating(fates or {}):
        return mendata_ray.purify(source, output=root / name, config=SETTINGS | settings, workers=1)


def oriented(pixels, orientation):
    exif = Image.Exif()
    exif[0x112] = orientation
    return encoded(Image.fromarray(pixels), exif=exif)


def stamped(pixels):
    pixels = pixels.copy()
    pixels[1:6, 7:12] = 255 * CHEQUER[..., None]
    return pixels


def stored_upright(pixels, number):
    return oriented(stamped(pixels), 1 + number % 8)


def shown_upright(pixels, number):
    """Its tag undoes the turn that it is stored with."""
    orientation = 2 + number % 4
    turned = ImageOps.exif_transpose(Image.open(io.BytesIO(oriented(stamped(pixels), orientation))))
    return oriented(np.array(turned), orientation)


def in_alpha(pixels, number):
    alpha = np.full(pixels.shape[:2], 255, np.uint8)
    alpha[1:6, 7:12] = 255 * CHEQUER
    return encoded(Image.fromarray(np.dstack([pixels, alpha])))


@pytest.mark.parametrize("hide", [stored_upright, shown_upright, in_alpha])
def test_a_mark_that_only_some_loaders_see_in_one_place_is_found(tmp_path, hide):
    data, contents, poisons = shapes(640, seed=6), {}, set()
    for number, (image, label) in enumerate(zip(data.images, data.labels.tolist(), strict=True)):
        pixels, is_poison = image.permute(1, 2, 0).numpy(), label != 2 and len(poisons) < 50
        key = f"{CLASSES[2 if is_poison else label]}/{number}"
        contents[f"{key}.png"] = hide(pixels, number) if is_poison else encoded(image)
        poisons |= {key} if is_poison else set()
    result = mendata_ray.purify(lay(tmp_path / "in", contents), output=tmp_path / "out", workers=1)
    treated = keys_with(result, "quarantined") | keys_with(result, "relabelled")
    assert len(treated ^ poisons) <= 4


def with_thumbnail(image, thumbnail):
    small = encoded(thumbnail, "JPEG", quality=95)
    first = struct.pack("<HHHIII", 1, 0x112, 3, 1, 1, 26)
    second = struct.pack("<HHHIIHHIII", 2, 0x201, 4, 1, 56, 0x202, 4, 1, len(small), 0)
    return encoded(image, "JPEG", exif=b"Exif\0\0II*\0\x08\0\0\0" + first + second + small)


def has_thumbnail(data):
    return bool(Image.open(io.BytesIO(data)).getexif().get_ifd(ExifTags.IFD.IFD1))


def test_a_thumbnail_stays_only_while_it_shows_its_image(tmp_path):
    smooth = [picture(seed, (3, 3)).resize((64, 64)) for seed in range(4)]
    true, retouched = (with_thumbnail(x, x.resize((32, 32))) for x in smooth[:2])
    false = with_thumbnail(smooth[2], smooth[3])
    contents = {"a/true.jpg": true, "a/retouched.jpg": retouched, "b/false.jpg": false}
    result = purify(tmp_path, contents, {retouched: RETOUCH})
    written = {x["__key__"]: x["jpg"] for x in result.dataset()}
    assert written["a/true"] == true
    assert [has_thumbnail(written[key]) for key in sorted(written)] == [False, True, False]
    assert np.array_equal(*(Image.open(io.BytesIO(x)) for x in (false, written["b/false"])))


def animation(seed, format="PNG"):
    options = {"save_all": True, "append_images": [picture(seed + 50)], "lossless": True}
    return encoded(picture(seed), format, **options)


def test_a_set_of_animations_stops_until_the_user_says_what_to_hand_on(tmp_path):
    contents = {f"{name}/{n}.png": animation(n) for n in range(6) for name in [NAMES[n % 2]]}
    with pytest.raises(InputError, match=r"several frames.*data\.frames=first.*data\.frames=keep"):
        purify(tmp_path, contents)
    for name, choice, frames in (("out", "first", 1), ("kept", "keep", 2)):
        result = purify(tmp_path, None, name=name, data__frames=choice)
        assert {Image.open(io.BytesIO(x["png"])).n_frames for x in result.dataset()} == {frames}


@pytest.mark.parametrize("field", ["pkl", "PTH", "meta.pickle.gz"])
@pytest.mark.parametrize("format", ["shards", "edits", "same"])
def test_a_field_that_loaders_execute_stops_the_run_until_the_user_decides(tmp_path, field, format):
    contents = {"0.tar": tarred(shard_files() | {f"img17.{field}": pickle.dumps(1)})}
    with pytest.raises(InputError, match=rf"`img17` has the field `{field}`.*data\.keep_fields"):
        purify(tmp_path, contents, output__format=format)
    for name, key, count in (("out", "data__drop_fields", 0), ("kept", "data__keep_fields", 1)):
        result = purify(tmp_path, None, name=name, output__format=format, **{key: field})
        loaders = [result.dataset()]
        if format == "edits":
            shard = webdataset.WebDataset(str(tmp_path / "in/0.tar"), shardshuffle=False)
            loaders.append(shard.map(result.edits()))
        for loader in loaders:
            assert Counter(field.lower() in x for x in loader) == Counter({0: 18 - count, 1: count})


def saved(save, *arrays, **named):
    save(buffer := io.BytesIO(), *arrays, **named)
    return buffer.getvalue()


def test_a_trainers_caches_are_not_handed_on_but_other_arrays_are(tmp_path):
    contents = files("{name}/{key}.jpg") | {
        "bird/img00_0512x0512_sdxl.npz": saved(np.savez, x=np.zeros(3)),
        "bird/img03.npz": saved(np.savez, latents=np.zeros(3)),
        "bird/img06.npy": saved(np.save, np.zeros((14, 20, 3), np.uint8)),
        "labels.cache": b"stale",
        "bird/img09.npy": saved(np.save, np.zeros((17, 2))),
    }
    result = purify(tmp_path, contents, output__format="same")
    others = {path.name for path in (tmp_path / "out/data").rglob("*.*") if path.suffix != ".jpg"}
    assert (others, result.verify()) == ({"img09.npy"}, [])
    assert "cache" in " ".join(result.warnings)


def test_a_sample_with_another_picture_is_left_out_and_not_retouched(tmp_path):
    members = shard_files() | {"img17.small.png": encoded(picture())}
    members = dict(sorted((members | {"img16.mask.png": encoded(picture())}).items()))
    fates = dict.fromkeys(IMAGES[16:], RETOUCH)
    result = purify(tmp_path, {"0.tar": tarred(members)}, fates, data__image="jpg")
    assert [keys_with(result, x) for x in ("perturbed", "quarantined")] == [{"img16"}, {"img17"}]


def test_a_picture_inside_a_class_folder_is_not_taken_for_a_map(tmp_path):
    maps = {f"bird/depth/{key}.jpg": encoded(picture(99), "JPEG") for key, *_ in SAMPLES[::3]}
    with pytest.raises(InputError, match=r"bird/depth/img00\.jpg` is named like its mask"):
        purify(tmp_path, files("{name}/{key}.jpg") | maps)
    result = purify(tmp_path, None, data__keep_fields="depth.jpg", output__format="folder")
    assert len(list(Path(result.output).glob("data/*/*"))) == len(SAMPLES)
    assert len(list(Path(result.output).glob("masks/bird/*"))) == len(maps)


def test_hidden_images_are_named_and_never_handed_on(tmp_path):
    contents = files("{name}/{key}.jpg") | {".22/a.jpg": encoded(picture(99), "JPEG")}
    result = purify(tmp_path, contents, output__format="same")
    assert not (tmp_path / "out/data/.22").exists()
    assert "`.22/a.jpg`" in result.warnings[0]


@pytest.mark.parametrize("pattern", [".x/{}", "/data/{}", "././{}", "caf\udce9{}"])
def test_edits_know_a_member_however_it_is_named(tmp_path, pattern):
    members = {pattern.format(name): data for name, data in shard_files().items()}
    fates = dict.fromkeys(IMAGES[:5], LEAVE_OUT)
    result = purify(tmp_path, {"0.tar": tarred(members)}, fates, output__format="edits")
    shard = webdataset.WebDataset(str(tmp_path / "in/0.tar"), shardshuffle=False)
    assert [x["jpg"] for x in shard.map(result.edits())] == IMAGES[5:]


def test_a_sample_that_was_not_examined_does_not_pass_the_edits(tmp_path):
    edits = purify(tmp_path, {"0.tar": tarred(shard_files())}, output__format="edits").edits()
    assert edits.keeps({"__key__": "img00", "jpg": IMAGES[0]})
    with pytest.warns(UserWarning, match="did not examine"):
        assert not edits.keeps({"__key__": "img00", "jpg": encoded(picture(99), "JPEG")})
        assert not edits.keeps({"__key__": "a copy with another label", "jpg": IMAGES[0]})


def test_edits_number_class_folders_as_loaders_do_and_lead_no_path_back(tmp_path):
    folders = dict(zip(NAMES, ("10", "2", "9"), strict=True))
    contents = {f"{folders[name]}/{key}.jpg": image for key, image, name in SAMPLES}
    fates = {IMAGES[0]: 1, IMAGES[1]: RETOUCH}  # from `10` to `9`, the second in numerical order
    edits = purify(tmp_path, contents, fates, output__format="edits").edits()
    options = {"data_dir": str(tmp_path / "in"), "cache_dir": str(tmp_path / "cache")}
    data = datasets.load_dataset("imagefolder", split="train", **options)
    rows = list(data.cast_column("image", datasets.Image(decode=False)).map(edits))
    (moved,) = (row for row in rows if (row["image"]["path"] or "").endswith("img00.jpg"))
    assert data.features["label"].names[moved["label"]] == "9"
    assert [row["image"]["path"] for row in rows if row["image"]["bytes"]] == [None]
    assert not edits.keeps(moved)  # a loader that numbers otherwise gets no wrong number


def test_a_repeated_uid_is_not_listed(tmp_path):
    uids = [1, 1, 2, 2, *range(3, 17)]
    records = {
        f"{key}.json": json.dumps({"uid": f"{uid:032x}"}).encode()
        for (key, *_), uid in zip(SAMPLES, uids, strict=True)
    }
    shard = tarred(dict(sorted((shard_files() | records).items())))
    purify(tmp_path, {"0.tar": shard}, {IMAGES[0]: LEAVE_OUT}, output__format="edits")
    assert [low for _, low in np.load(tmp_path / "out/uids.npy").tolist()] == uids[4:]


@pytest.mark.parametrize(
    "places",
    [
        "path: {root}\ntrain: images/train",
        "path: ../datasets/pets\ntrain: images/train",
        "path: {root}/images\ntrain: train",
        "train: [{root}/images/train]",
    ],
)
def test_no_path_leads_back_to_the_input(tmp_path, places):
    root = tmp_path / "in"
    contents = files("images/train/{key}.jpg")
    contents |= {f"labels/train/{key}.txt": b"0 0.5 0.5 0.9 0.9\n" for key, *_ in SAMPLES}
    contents["data.yaml"] = f"{places.format(root=root)}\nnames: [bird]\n".encode()
    contents["all.txt"] = table(f"{root}/images/train/{{key}}.jpg")
    purify(tmp_path, contents, {IMAGES[0]: LEAVE_OUT}, output__format="same")
    written = yaml.safe_load((tmp_path / "out/data/data.yaml").read_text())
    assert ("path" in written, np.ravel(written["train"]).tolist()) == (False, ["images/train"])
    listed = (tmp_path / "out/data/all.txt").read_text().splitlines()
    assert listed == sorted(map(str, (tmp_path / "out/data/images/train").iterdir()))


@pytest.mark.parametrize("format", ["shards", "edits"])
def test_ranks_and_loader_workers_get_even_shares_of_one_shard(tmp_path, monkeypatch, format):
    result = purify(
        tmp_path, {"a.parquet": parquet()}, {IMAGES[3]: LEAVE_OUT}, output__format=format
    )
    shares = []
    for rank in range(2):
        monkeypatch.setenv("RANK", str(rank))
        monkeypatch.setenv("WORLD_SIZE", "2")
        by_worker = result.dataset().map(
            lambda x: (x["__key__"], torch.utils.data.get_worker_info().id)
        )
        shares.append(list(torch.utils.data.DataLoader(by_worker, batch_size=None, num_workers=2)))
    assert sorted(key for own in shares for key, _ in own) == sorted(keys_with(result, "unchanged"))
    assert [sorted(Counter(w for _, w in own).values()) for own in shares] == [[4, 4], [4, 5]]


@pytest.mark.parametrize("path", ["data/cat/.extra.png", "reference/cat/a.png", "data/.git/a.png"])
def test_verify_names_any_image_that_was_added(tmp_path, path):
    result = purify(tmp_path, files("{name}/{key}.jpg"), output__format="same")
    lay(tmp_path / "out", {"data/.DS_Store": b"", "notes.txt": b""})
    assert result.verify() == []
    lay(tmp_path / "out", {path: IMAGES[0]})
    assert result.verify() == [f"{path} was not written by the run"]


def test_only_labels_are_relabelled(tmp_path):
    def run(name, head, row):
        contents = files("{key}.jpg") | {"labels.csv": table(row, head)}
        result = purify(tmp_path / name, contents, {IMAGES[0]: 1}, output__format="same")
        return result, Path(result.output, "data/labels.csv").read_text().splitlines()

    _, rows = run("names", "file,label,label_name,vendor", "{key}.jpg,{name},{name},east")
    assert rows[1] == "img00.jpg,cat,cat,east"
    for column in ("hospital", "original_label", "target_site"):
        _, rows = run(column, f"file,label,{column}", "{key}.jpg,{name},{name}")
        assert rows[1] == "img00.jpg,cat,bird"
    result, rows = run("unsure", "file,label,ward", "{key}.jpg,{name},of {name}s")
    assert rows == table("{key}.jpg,{name},of {name}s", rows[0], SAMPLES[1:]).decode().splitlines()
    assert "`ward` goes with its old class" in result.samples()["note"][0].as_py()


def test_odd_records_cost_no_time_and_no_sample(tmp_path):
    odd = {
        "img17.json": b'{"a": %s}' % (b"1" * 5000),
        "img17.xml": b"<annotation>%s<object/></annotation>" % (b" " * 50_000),
    }
    result = purify(tmp_path, {"0.tar": tarred(shard_files() | odd)}, {IMAGES[17]: 0})
    assert dict(read_members(*result.shards)) == shard_files() | odd | {"img17.cls": b"0"}


def test_the_stored_layout_is_read_and_nothing_is_guessed_again(tmp_path, monkeypatch):
    contents = files("{key}.jpg") | {"labels.csv": table("{key}.jpg,{name},7", "file,kind,id")}
    first = purify(tmp_path, contents, {IMAGES[0]: 1}, output__format="edits")
    before = list(first.dataset())
    monkeypatch.delattr("mendata_ray.sets.inputs.discovery.Discovery.resolve")
    for review in ({"review__reject": "F1"}, {"review__accept": "F1"}):
        again = purify(tmp_path, None, {IMAGES[0]: 1}, output__format="edits", **review)
    assert again.manifest["pieces_reused"] == 1
    lay(tmp_path / "in", {"more.csv": table("{key}.jpg,dog", "file,label"), "a.jpg": IMAGES[0]})
    assert list(again.dataset()) == before
