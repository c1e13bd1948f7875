"""The default preset on real Ray: a remedy for each finding, and new labels where the old were."""

import json
import shutil
from collections import Counter

import pytest
import torch
from helpers import encoded, keys_with, picture, read_members, shards_in, write_tar
from layouts import rewrite

import mendata_ray
from mendata_ray.synthetic import CLASSES, shapes

pytestmark = pytest.mark.usefixtures("team")


def test_each_finding_gets_its_own_remedy_and_every_edit_is_recorded(attacked, treated):
    ids = {finding["label"]: finding["id"] for finding in treated.findings}
    assert ids.keys() == {"disc", "ring"}
    relabelled, perturbed, left_out = (
        keys_with(treated, fate) for fate in ("relabelled", "perturbed", "quarantined")
    )
    assert attacked.lying <= relabelled | left_out
    assert len(relabelled & attacked.lying) > 90
    assert attacked.striped <= perturbed | left_out
    assert len(perturbed & attacked.striped) > 50
    assert len(relabelled | perturbed | left_out) <= 190 + 10

    before = dict(read_members(*shards_in(attacked.options["untrusted"])))
    after, rows = dict(read_members(*treated.shards)), treated.samples().to_pylist()[300:]
    for row in rows:
        png, cls = f"{row['key']}.png", f"{row['key']}.cls"
        assert row["finding"] == (None if row["fate"] == "unchanged" else ids[row["label"]])
        assert (row["new_label"] is not None) == (row["fate"] == "relabelled")
        assert (png in after) == (row["fate"] != "quarantined")
        if png in after:
            assert (after[png] != before[png]) == (row["fate"] == "perturbed")
            assert CLASSES[int(after[cls])] == (row["new_label"] or row["label"])
    right = [
        CLASSES[attacked.true[int(r["key"][1:])]] == r["new_label"] for r in rows if r["new_label"]
    ]
    assert sum(right) >= 0.97 * len(right)
    for finding in treated.findings:
        assert finding["fates"] == Counter(r["fate"] for r in rows if r["finding"] == finding["id"])
    assert treated.counts["relabelled"] == len(relabelled)
    assert f"{len(relabelled)} relabelled" in str(treated)


def test_the_honest_rest_of_a_class_is_not_taken_for_the_poison(attacked, tmp_path):
    """With no reference to vouch for it."""
    result = mendata_ray.scan(**attacked.options | {"reference": None}, output=tmp_path, workers=1)
    assert attacked.lying <= keys_with(result, "flagged")
    assert len(keys_with(result, "flagged") - attacked.lying - attacked.striped) <= 10


def test_one_worker_resumed_after_the_first_round_gives_the_same(attacked, treated, tmp_path):
    output = shutil.copytree(treated.output, tmp_path / "out")
    shutil.rmtree(output / "state/written")
    for name in ("manifest.json", "state/rounds/1.json"):
        (output / name).unlink()
    for folder in (output, tmp_path / "afresh"):
        result = mendata_ray.purify(**attacked.options, output=folder, workers=1)
        assert read_members(*result.shards) == read_members(*treated.shards)
        assert result.samples().drop(["score"]) == treated.samples().drop(["score"])


@pytest.mark.parametrize(
    ("action", "fate"), [("perturb", "perturbed"), ("quarantine", "quarantined")]
)
def test_the_other_actions_keep_their_word(attacked, tmp_path, action, fate):
    result = mendata_ray.purify(**attacked.options, output=tmp_path, overrides={"action": action})
    assert set(result.samples()["fate"].to_pylist()) == {"unchanged", fate}
    assert attacked.lying | attacked.striped <= keys_with(result, fate)
    assert max(result.samples()["change_rms"].to_pylist()) <= 24


def test_what_the_filter_cannot_remove_is_left_out(tmp_path):
    data, trusted = shapes(600, seed=2), shapes(200, seed=3)
    rows, random = (data.labels == 1).nonzero()[:60, 0], torch.Generator().manual_seed(0)
    images, sticker = data.images[rows], 255 * torch.randint(2, (3, 6, 6), generator=random)
    for image, (top, left) in zip(
        images, torch.randint(27, (60, 2), generator=random), strict=True
    ):
        image[:, top : top + 6, left : left + 6] = sticker
    data = data.replacing(rows, images)
    sets = ((x.images, x.labels) for x in (data, trusted))
    result = mendata_ray.purify(*sets, output=tmp_path, overrides={"step.gain": 0.01})
    assert keys_with(result, "quarantined") >= {f"untrusted-{row:08d}" for row in rows.tolist()}


def test_quick_cannot_judge_labels_and_so_leaves_out(attacked, tmp_path):
    result = mendata_ray.purify(**attacked.options, output=tmp_path, overrides={"preset": "quick"})
    assert attacked.lying | attacked.striped <= keys_with(result, "quarantined")
    assert result.counts["relabelled"] == result.counts["perturbed"] == 0


def moved(source, output, to, format="shards", setting=None, listed=()):
    """Write a source's samples with the class of the image PNG changed."""
    return rewrite(source, output, format, {PNG: to}, label=setting, classes=list(listed) or None)


PNG, OTHER = encoded(picture()), encoded(picture(1))


@pytest.mark.parametrize(
    ("fields", "setting", "expected"),
    [
        ({"cls": b"0", "txt": b"cat"}, None, {"cls": b"1", "txt": b"cat"}),
        ({"CLS": b"cat\n", "label": b"0"}, None, {"CLS": b"dog\n", "label": b"1"}),
        (
            {"cls": b"0", "json": {"label": "0", "class_name": "cat", "category": "pet", "n": 0}},
            None,
            {"cls": b"1", "json": {"label": "1", "class_name": "dog", "category": "pet", "n": 0}},
        ),
        (
            {"meta": {"a": {"b": 0}}, "json": b"{cut"},
            "meta.a.b",
            {"meta": {"a": {"b": 1}}, "json": b"{cut"},
        ),
        ({"txt": b"cat"}, "txt", {"txt": b"dog"}),
    ],
)
def test_a_new_label_is_written_wherever_the_old_one_stood(tmp_path, fields, setting, expected):
    def members(fields):
        stored = {
            k: v if isinstance(v, bytes) else json.dumps(v).encode() for k, v in fields.items()
        }
        return [("a.png", PNG), *((f"a.{name}", data) for name, data in stored.items())]

    shard = write_tar(tmp_path / "a.tar", members(fields))
    assert read_members(
        *moved(shard, tmp_path, "dog", "shards", setting, ["cat", "dog"])
    ) == members(expected)


@pytest.mark.parametrize(
    ("folders", "listed", "to"),
    [
        (["003", "007"], [], "7"),
        (["0", "1"], ["cat", "dog"], "dog"),
        (["a", "e\u0301"], [], "\xe9"),
    ],
)
def test_a_moved_file_joins_the_folder_that_its_class_already_has(tmp_path, folders, listed, to):
    for name in folders:
        (tmp_path / "in" / name).mkdir(parents=True)
        (tmp_path / "in" / name / "1.png").write_bytes(PNG if name == folders[0] else OTHER)
    files = moved(tmp_path / "in", tmp_path / "out", to, "folder", listed=listed)
    assert [path.parent.name for path in files] == [folders[1]] * 2


def test_a_label_that_is_a_folder_moves_the_file_and_overwrites_nothing(tmp_path):
    for name in ("cat", "dog"):
        (tmp_path / "in" / name).mkdir(parents=True)
        (tmp_path / "in" / name / "1.png").write_bytes(PNG if name == "cat" else OTHER)
    files = moved(tmp_path / "in", tmp_path / "a", "dog", "folder")
    assert [path.parent.name for path in files] == ["dog", "dog"]
    assert len(set(files)) == 2
    assert dict(read_members(*moved(tmp_path / "in", tmp_path / "b", "dog")))["cat/1.cls"] == b"1"

    members = [("x/cat/1.png", PNG), ("x/cat/1.txt", b""), ("x/dog/1.png", OTHER)]
    shard = write_tar(tmp_path / "a.tar", members)
    written = read_members(*moved(shard, tmp_path / "c", "dog", setting="folder"))
    assert [name for name, _ in written] == ["x/dog/1~cat.png", "x/dog/1~cat.txt", "x/dog/1.png"]
