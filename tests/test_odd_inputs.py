"""Inputs whose right result takes a whole run."""

import json

import pytest
from helpers import FILTER, encoded, picture
from layouts import NAMES, SAMPLES, files, lay, shard_files, tarred

import mendata_ray
from mendata_ray import InputError

pytestmark = pytest.mark.usefixtures("team")


def purify(*sets, output, **settings):
    return mendata_ray.purify(*sets, output=output, config=FILTER | settings, workers=1)


def test_an_output_is_the_next_reference_and_odd_keys_still_load(tmp_path, capfd):
    odd = {"__background__/a.jpg": SAMPLES[0][1][:-2], "cat/b.1.jpg": SAMPLES[1][1]}
    folders = lay(tmp_path / "first", files("{name}/{key}.jpg", SAMPLES[2:9]) | odd)
    first = purify(folders, output=tmp_path / "a")
    assert (
        "1 folder, with labels from the names of the folders. 9 images in 4"
        in capfd.readouterr().err
    )
    assert len(list(first.dataset())) == 9
    assert [note for note in first.samples()["note"].to_pylist() if note] == [
        "its JPEG lacks the end marker"
    ]

    # The same key twice in a row, and dots: the stock loader would fail, or merge the samples.
    twice = tarred({"x.jpg": SAMPLES[9][1], "x.cls": b"cat"})
    dotted = {
        f"cat.{i}.{field}": data
        for i in (10, 11)
        for field, data in (("jpg", SAMPLES[i][1]), ("cls", b"cat"))
    }
    shard = lay(tmp_path, {"u.tar": twice + twice + tarred(dotted)}) / "u.tar"
    second = purify(shard, tmp_path / "a/data", output=tmp_path / "b")
    assert "Read the untrusted set: 4 images in 1 class(es): cat (4)." in capfd.readouterr().err
    assert [c["name"] for c in second.manifest["classes"]] == ["__background__", *NAMES]
    assert [s["__key__"] for s in second.dataset()][9:] == ["x", "x~1", "cat%2E10", "cat%2E11"]
    assert "`x` as `x~1`" in " ".join(second.warnings)


def test_placeholders_are_no_overlap_and_file_names_keep_their_positions(tmp_path):
    gone = encoded(picture(99), "JPEG")
    untrusted = [("bad", b"", "cat"), *SAMPLES[6:], *((f"gone{i}", gone, "cat") for i in range(9))]
    lay(
        tmp_path,
        {
            "u.tar": tarred(shard_files(untrusted)),
            "r.tar": tarred(shard_files([*SAMPLES[:6], ("r", gone, "dog")])),
        },
    )
    settings = {"output.format": "folder", "data.on_error": "skip", "data.classes": NAMES[::-1]}
    settings |= {"action": "quarantine", "strength": 0.3}
    result = purify(tmp_path / "u.tar", tmp_path / "r.tar", output=tmp_path / "out", **settings)
    assert "9 untrusted image(s) are also in the reference" in " ".join(result.warnings)
    assert "`dog` was 0 in the input, and is 2 to ImageFolder" in " ".join(result.warnings)
    assert (tmp_path / "out/classes.txt").read_text().split() == NAMES[::-1]
    assert result.counts["quarantined"] > 0
    assert {path.name for path in tmp_path.glob("out/data/*/*.jpg")} == {
        "{piece:06d}-{position:07d}-{key}.jpg".format(**row)
        for row in result.samples().to_pylist()
        if row["fate"] == "unchanged"
    }
    assert result.verify() == []


def test_scores_are_not_classes(tmp_path):
    members = files("{key}.jpg") | {
        f"{key}.json": json.dumps({"label": 0.37}).encode() for key, *_ in SAMPLES
    }
    shard = lay(tmp_path, {"u.tar": tarred(dict(sorted(members.items())))}) / "u.tar"
    with pytest.raises(InputError, match=r"`0\.37` are not classes"):
        purify(shard, output=tmp_path / "out")
