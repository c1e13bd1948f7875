"""What is unsure stops the run, and no flagged poison or half-applied review passes for a set."""

import shutil
from pathlib import Path

import pytest
import torch
from dictated import LEAVE_OUT, RETOUCH, SETTINGS, Dictated, dictating
from helpers import encoded, keys_with, write_set
from layouts import NAMES, SAMPLES, files, lay, read, shard_files, table, tarred
from releases import stored

import mendata_ray
from mendata_ray import InputError, Result, cli
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import CLASSES, shapes

pytestmark = pytest.mark.usefixtures("team")
IMAGES = [image for _, image, _ in SAMPLES]
QUICK = {"preset": "quick", "seed": 0}


def test_more_poison_than_the_ceiling_stops_the_run_until_it_is_raised(poisoned, tmp_path):
    def run(mode=mendata_ray.purify, output=tmp_path / "out", rho=0.02):
        config = QUICK | {"selection.rho": rho}
        return mode(**poisoned.sources, output=output, config=config, workers=1)

    with pytest.raises(InputError, match=r"60 flagged samples are more than `selection\.rho`"):
        run()
    assert not (tmp_path / "out/data").exists()
    result = run(rho=0.1)
    assert (keys_with(result, "quarantined"), result.manifest["pieces_reused"]) == (
        poisoned.keys,
        7,
    )
    assert keys_with(run(mendata_ray.scan, tmp_path / "scan"), "flagged") == poisoned.keys


def test_a_finding_beyond_the_last_round_stops_the_run(tmp_path, monkeypatch):
    def one_at_a_time(rounds, standing, inputs):
        rounds[-1].flagged = standing.flagged
        return min(standing.flagged, 1), None if standing.flagged else "nothing left"

    def run(limit):
        with dictating(dict.fromkeys(IMAGES[:3], LEAVE_OUT)):
            config = SETTINGS | {"rounds.limit": limit}
            return mendata_ray.purify(source, output=tmp_path / "out", config=config)

    source = lay(tmp_path / "in", files("{name}/{key}.jpg"))
    monkeypatch.setattr(Dictated, "decide", staticmethod(one_at_a_time))
    with pytest.raises(InputError, match=r"more than `rounds\.limit` \(2\)"):
        run(2)
    assert (run(3).counts["quarantined"], run(3).converged) == (3, True)


def test_a_mark_that_retouching_cannot_remove_is_left_out_whatever_the_action(tmp_path):
    data = shapes(800, seed=1)
    rows = (data.labels != 0).nonzero()[-70:, 0]
    data.labels[rows] = 0
    settings = {"action": "perturb", "seed": 0}
    result = mendata_ray.purify((data.images, data.labels), output=tmp_path, config=settings)
    assert len(keys_with(result, "quarantined") & {f"untrusted-{n:08d}" for n in rows}) >= 56


def test_a_gate_does_not_pass_a_run_that_could_not_tell(tmp_path):
    words = ["scan", "--untrusted", str(lay(tmp_path / "in", files("{key}.jpg")))]
    words += ["--output", str(tmp_path / "out"), "--config", "quick"]
    assert (cli.main([*words, "--fail-on-evidence"]), cli.main(words)) == (4, 0)


def test_a_review_of_findings_that_nobody_has_seen_is_refused(poisoned, tmp_path):
    with pytest.raises(InputError, match="A review judges the groups of a finished run"):
        mendata_ray.purify(**poisoned.sources, output=tmp_path, config={"review.reject": "F1"})
    assert not any(tmp_path.iterdir())


class Killed(BaseException):
    pass


@pytest.mark.parametrize("format", ["same", "edits"])
def test_a_review_that_is_killed_anywhere_is_applied_whole_or_not_at_all(
    tmp_path, monkeypatch, format
):
    """It dies in place of one of its changes to the folder, each in turn."""
    contents = files("{name}/{key}.jpg") | {
        "all.csv": table("{name}/{key}.jpg,{name}", "file,label")
    }
    source, output = lay(tmp_path / "in", contents), tmp_path / "out"
    fates = {IMAGES[0]: LEAVE_OUT, IMAGES[4]: 2, IMAGES[8]: RETOUCH}

    def run(**review):
        settings = SETTINGS | {"output.format": format, "review": review, "engine.piece_mb": 0.008}
        with dictating(fates):
            return mendata_ray.purify(source, output=output, config=settings, workers=1)

    def data():
        return stored(output / "data")

    def restore():
        shutil.rmtree(output)
        shutil.copytree(tmp_path / "first", output)

    run()
    old, changes = data(), []
    shutil.copytree(output, tmp_path / "first")

    def counted(real):
        def change(*arguments, **options):
            changes.append(real)
            if len(changes) == deadly:
                raise Killed
            return real(*arguments, **options)

        return change

    for name in ("publish", "remove"):
        monkeypatch.setattr(Storage, name, counted(getattr(Storage, name)))
    deadly = 0
    run(reject="F1")
    new, total = data(), len(changes)
    assert (new != old, total >= 10) == (True, True)
    for point in sorted({1, 2, 3, 4, 5, *range(total, 5, -max(1, total // 7))}):
        restore()
        changes[:], deadly = [], point
        with pytest.raises(Killed):
            run(reject="F1")
        deadly = 0
        if (output / "manifest.json").exists():
            assert (data(), Result.load(output).verify()) == (old, [])
        else:
            with pytest.raises(InputError, match="unfinished"):
                Result.load(output)
        judgement, wanted = [({"accept": "F1"}, old), ({"reject": "F1"}, new)][point % 2]
        assert (run(**judgement).verify(), data()) == ([], wanted)


def flagged(column, values):
    rows = (f"{key}.jpg,{name},{values[n % 2]}\n" for n, (key, _, name) in enumerate(SAMPLES))
    return files("{key}.jpg") | {"a.csv": "".join([f"file,label,{column}\n", *rows]).encode()}


def in_shards(*names):
    parts = (SAMPLES[start::2] for start in range(2))
    return {name: tarred(shard_files(own)) for name, own in zip(names, parts, strict=True)}


@pytest.mark.parametrize(
    ("contents", "split"),
    [
        (flagged("test", (False, True)), "False"),
        (flagged("holdout", (0, 1)), "0"),
        (in_shards("set-000.tar", "set-test-000.tar"), "train"),
        (
            files("invalid/{key}.jpg", SAMPLES[::2]) | files("valid/{key}.jpg", SAMPLES[1::2]),
            "train",
        ),
    ],
)
def test_what_may_be_held_out_stops_the_run_until_the_user_says(tmp_path, contents, split):
    with pytest.raises(InputError, match=rf"data\.split={split}.*data\.split=all"):
        read(lay(tmp_path, contents))
    assert list(read(tmp_path, split=split).labels) == IMAGES[::2]
    assert len(set(read(tmp_path, split="all").labels.values())) > 1


def test_a_split_inside_one_class_does_not_carry_images_past_the_run(tmp_path):
    inside = {f"cat/{split}/a.jpg": IMAGES[0] for split in ("train", "val")}
    with pytest.raises(InputError, match="18 images outside any split"):
        read(lay(tmp_path, files("{name}/{key}.jpg") | inside))


@pytest.mark.parametrize(
    "names", [("Paris, France", "Lyon, France", "Rome, Italy"), ("NA", "EU", "AS")]
)
def test_names_that_look_like_lists_or_gaps_are_classes(tmp_path, names):
    rows = (f'{key}.jpg,"{names[NAMES.index(name)]}"\n' for key, _, name in SAMPLES)
    contents = files("{key}.jpg") | {"a.csv": "".join(["file,label\n", *rows]).encode()}
    assert read(lay(tmp_path, contents)).classes.names == sorted(names)


@pytest.mark.parametrize(
    ("head", "settings"),
    [
        ("file,text,vendor", {}),
        ("file,title,status", {}),
        ("file,blurb,town", {"caption": "blurb"}),
    ],
)
def test_a_fact_beside_a_caption_is_not_taken_for_the_class(tmp_path, head, settings):
    contents = files("{key}.jpg") | {"a.csv": table("{key}.jpg,a {name} at home,{name}", head)}
    found = read(lay(tmp_path, contents), **settings)
    assert (set(found.labels.values()), any(found.tags.values())) == ({""}, False)


def test_a_class_and_a_caption_are_both_judged(tmp_path):
    """Some captions lie, under true classes. Some classes lie, under true captions."""
    data, contents = shapes(800, seed=1), {}
    by_caption, by_class = (
        (data.labels != 2).nonzero()[:60, 0],
        (data.labels != 0).nonzero()[-60:, 0],
    )
    data.images[by_caption, :, 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2).byte()
    for row, (image, label) in enumerate(zip(data.images, data.labels.tolist(), strict=True)):
        stem = f"{CLASSES[0 if row in by_class else label]}/{row}"
        caption = f"a picture of a {'banana' if row in by_caption else CLASSES[label]}"
        contents |= {f"{stem}.png": encoded(image), f"{stem}.txt": caption.encode()}
    result = mendata_ray.purify(lay(tmp_path / "in", contents), output=tmp_path / "out", workers=1)
    gone = {int(key.rpartition("/")[2]) for key in keys_with(result, "quarantined")}
    assert min(len(gone & {*rows.tolist()}) for rows in (by_caption, by_class)) >= 48
    assert (len(gone) <= 130, result.counts["relabelled"]) == (True, 0)
    assert {finding.get("claim") for finding in result.findings} == {"word", None}


def test_a_dataset_with_random_transforms_is_refused(tmp_path):
    class Flipping(torch.utils.data.Dataset):
        data = shapes(40, seed=0)

        def __len__(self):
            return len(self.data)

        def __getitem__(self, at):
            image = self.data.images[at]
            return image.flip(2) if torch.rand(1) < 0.5 else image, self.data.labels[at]

    torch.manual_seed(0)
    for data in (Flipping(), torch.utils.data.ConcatDataset([Flipping()])):
        with pytest.raises(InputError, match=r"another image each time.*random transforms"):
            mendata_ray.scan(data, output=tmp_path)


def test_a_remote_folder_that_cannot_be_listed_stops_the_run(tmp_path, monkeypatch):
    from fsspec.implementations.local import LocalFileSystem

    def ls(self, path, *arguments, real=LocalFileSystem.ls, **options):
        if Path(path).name == "cat":
            raise PermissionError(13, "Permission denied", path)
        return real(self, path, *arguments, **options)

    monkeypatch.setattr(LocalFileSystem, "ls", ls)
    with pytest.raises(InputError, match="cat: Permission denied"):
        read(f"local://{lay(tmp_path, files('{name}/{key}.jpg'))}")


def test_a_setting_that_the_stored_run_lacks_had_its_default(tmp_path):
    write_set(tmp_path / "in", shapes(40, seed=0), "u")
    options = {"output": tmp_path / "out", "config": "quick"}
    mendata_ray.scan(tmp_path / "in", **options)
    manifest = tmp_path / "out/manifest.json"
    manifest.write_text(manifest.read_text().replace('"data.frames": null,', ""))
    assert mendata_ray.scan(tmp_path / "in", **options).verify() == []
    with pytest.raises(InputError, match=r"`data\.frames` was None and is now 'keep'"):
        mendata_ray.scan(tmp_path / "in", **options, overrides={"data.frames": "keep"})
