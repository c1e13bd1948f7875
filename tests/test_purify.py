"""Whole runs on real Ray and real tars."""

import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
import webdataset as wds
from helpers import (
    FILTER,
    assert_same_data,
    encoded,
    keys_with,
    pixels,
    read_members,
    shards_in,
    write_tar,
)
from PIL import Image

import mendata_ray
from mendata_ray import InputError, Result
from mendata_ray.synthetic import CLASSES, shapes


def purify(output, untrusted, reference=None, workers=1, config=None, **settings):
    return mendata_ray.purify(
        untrusted,
        reference,
        output=output,
        config=FILTER | (config or {}),
        workers=workers,
        progress=False,
        **settings,
    )


def test_the_poisons_and_only_they_are_changed(team, poisoned, purified):
    assert purified.evidence
    assert purified.converged
    assert [(f["label"], f["verdict"]) for f in purified.findings] == [("ring", "confirmed")]
    assert keys_with(purified, "perturbed") == poisoned.keys
    before = read_members(*shards_in(poisoned.reference), *shards_in(poisoned.untrusted))
    after = read_members(*purified.shards)
    assert [name for name, _ in after] == [name for name, _ in before]
    rows = {row["key"]: row for row in purified.samples().to_pylist()}
    assert len(rows) == 1600
    for (name, old), (_, new) in zip(before, after, strict=True):
        key, field = name.split(".")
        assert (old != new) == (key in poisoned.keys and field == "png")
        if old != new:
            assert rows[key]["change_max"] == np.abs(pixels(old) - pixels(new)).max()
    assert all((row["score"] >= 1) == (key in poisoned.keys) for key, row in rows.items())


def test_the_stock_loader_reads_the_result(team, purified):
    data = wds.WebDataset(purified.shards, shardshuffle=False).decode("torchrgb")
    loader = torch.utils.data.DataLoader(data.to_tuple("png;jpg;jpeg;webp", "cls"), batch_size=800)
    assert [(x.shape, y.shape) for x, y in loader] == [((800, 3, 32, 32), (800,))] * 2


@pytest.mark.parametrize("workers", [1, 3])
def test_the_number_of_workers_does_not_matter(ray, poisoned, purified, tmp_path, workers):
    result = purify(tmp_path, **poisoned.sources, workers=workers)
    assert result.manifest["workers"]["count"] == workers
    assert keys_with(result, "perturbed") == poisoned.keys
    assert_same_data(tmp_path, purified.output)


def test_a_finished_run_is_recognised_even_without_its_state(team, poisoned, purified, tmp_path):
    output = shutil.copytree(
        purified.output, tmp_path / "out", ignore=shutil.ignore_patterns("state")
    )
    assert purify(output, **poisoned.sources).manifest == purified.manifest
    assert not (output / "state").exists()
    with pytest.raises(InputError, match=r"`step\.gain` was 3\.0 and is now 1\.0"):
        purify(output, **poisoned.sources, overrides={"step.gain": 1})
    with pytest.raises(InputError, match=r"part-1\.tar\.gz \(untrusted\) is gone"):
        purify(output, poisoned.untrusted / "part-0.tar", poisoned.reference)


def test_verify_finds_missing_cut_altered_and_added_shards(team, purified, tmp_path):
    output = shutil.copytree(purified.output, tmp_path / "out")
    assert Result.load(output).verify() == []
    missing, cut, altered = shards_in(output / "data")[:3]
    missing.rename(output / "data/extra.tar")
    cut.write_bytes(cut.read_bytes()[:-512])
    altered.write_bytes(altered.read_bytes().replace(b"IDAT", b"IDAX", 1))
    found = Result.load(output).verify()
    faults = [
        "000000-reference.tar is missing",
        "bytes instead of",
        "has been altered",
        "extra.tar was not",
    ]
    assert all(fault in line for fault, line in zip(faults, found, strict=True))


def test_state_holds_no_pickles(team, purified, tmp_path):
    state = shutil.copytree(f"{purified.output}/state", tmp_path / "state")
    assert {path.suffix for path in state.rglob("*.*")} == {".json", ".npz", ".parquet"}
    for path in state.rglob("*.npz"):
        assert all(a.dtype.kind in "biuf" for a in np.load(path, allow_pickle=False).values())


def test_clean_data_in_memory_is_untouched_unless_strength_says_otherwise(team, tmp_path):
    data, trusted = shapes(800, seed=5), shapes(200, seed=6)
    sets = (
        (data.images, data.labels),
        torch.utils.data.TensorDataset(trusted.images, trusted.labels),
    )
    result = purify(tmp_path / "a", *sets)
    assert (result.evidence, result.counts["unchanged"], result.warnings) == (False, 1000, [])
    assert str(result).startswith("No evidence found")
    cautious = purify(tmp_path / "b", *sets, config={"strength": 0.05})
    assert (cautious.evidence, cautious.counts["perturbed"]) == (False, 40)
    assert cautious.manifest["change_rms"] < 15


def test_quarantine_without_a_reference_from_a_shard_cut_in_pieces(ray, poisoned, tmp_path):
    members = read_members(*shards_in(poisoned.untrusted))
    shard = write_tar(tmp_path / "one.tar.gz", members)
    result = purify(
        tmp_path / "out", shard, workers=2, config={"action": "quarantine", "engine.piece_mb": 0.5}
    )
    assert len(result.shards) > 4
    assert keys_with(result, "quarantined") == poisoned.keys
    assert [finding["reference"] for finding in result.findings] == [0]
    assert "reference sample" not in str(result)
    assert read_members(*result.shards) == [m for m in members if m[0][:6] not in poisoned.keys]


def test_scan_of_unlabelled_data_scores_and_writes_no_data(team, poisoned, tmp_path):
    result = mendata_ray.scan(
        **poisoned.sources, output=tmp_path, config=FILTER | {"data.label": "none"}, workers=1
    )
    assert [finding["label"] for finding in result.findings] == [None]
    assert keys_with(result, "flagged") == poisoned.keys
    assert not (tmp_path / "data").exists()
    assert result.verify() == []


def test_folders_in_and_out_match_the_tidy_run(team, poisoned, purified, tmp_path):
    names = ["Disc é", "square 2", "ring.v1", "cross"]
    for root, data, prefix in (("u", poisoned.data, "u"), ("r", poisoned.trusted, "r")):
        for row, label in enumerate(data.labels.tolist()):
            path = tmp_path / root / names[label] / f"{prefix}{row:05d} a.b.PNG"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(encoded(data.images[row]))
    shutil.rmtree(tmp_path / "r/cross")
    for stray in ("u/notes.txt", "u/cross/.DS_Store", "u/cross/._x.png", "u/cross/Thumbs.db"):
        (tmp_path / stray).write_text("x")
    result = purify(
        tmp_path / "out", tmp_path / "u", tmp_path / "r", config={"output.format": "folder"}
    )
    assert [finding["label"] for finding in result.findings] == ["ring.v1"]
    assert result.verify() == []
    tidy, changed = dict(read_members(*purified.shards)), set()
    inputs = list(tmp_path.glob("[ur]/*/*.PNG"))
    for path in inputs:
        written = (tmp_path / "out/data" / path.parent.name / path.name).read_bytes()
        if written != path.read_bytes():
            changed.add(path.name[:6])
            assert np.abs(pixels(written) - pixels(tidy[f"{path.name[:6]}.png"])).max() <= 1
    assert changed == poisoned.keys
    assert len(list((tmp_path / "out/data").glob("*/*"))) == len(inputs)


def test_an_untidy_export_with_a_folder_for_reference(team, poisoned, tmp_path):
    """String labels in JSON, mixed formats, unsorted members, repeated keys and shard names."""
    for shard in range(2):
        members = []
        for index in range(600):
            row = 600 * shard + index
            image, label = poisoned.data.images[row], CLASSES[poisoned.data.labels[row]]
            field, data = (
                ("webp", encoded(image, "WEBP", lossless=True))
                if row % 2
                else ("PNG", encoded(image))
            )
            record = json.dumps({"label": label}).encode()
            members += [
                (f"./{index}.{field}", data),
                (f"./{index}.json", record),
                (f"./{index}.txt", b"caption"),
            ]
        write_tar(tmp_path / f"u/{shard}/00000.tar", sorted(members, key=lambda m: m[0][::-1]))
    (tmp_path / "u/0/00000_stats.json").write_text("{}")
    for row, label in enumerate(poisoned.trusted.labels):
        (tmp_path / "r" / CLASSES[label]).mkdir(parents=True, exist_ok=True)
        (tmp_path / "r" / CLASSES[label] / f"{row}.png").write_bytes(
            encoded(poisoned.trusted.images[row])
        )
    result = purify(tmp_path / "out", tmp_path / "u", tmp_path / "r")
    assert {f"u{int(key):05d}" for key in keys_with(result, "perturbed")} == poisoned.keys
    written = read_members(*result.shards)
    assert len(written) == 3 * 1200 + 2 * 400
    assert all(data.startswith(b"RIFF") for name, data in written if name.endswith("webp"))
    names = (tmp_path / "out/classes.txt").read_text().split()
    assert all(
        names[int(data)] == name.split("/")[0] for name, data in written if name.endswith("cls")
    )


def test_images_of_every_kind_and_size_go_through_a_perturbation(team, tmp_path):
    kinds = [
        ("L", "JPEG"),
        ("P", "PNG"),
        ("RGBA", "PNG"),
        ("CMYK", "JPEG"),
        ("I;16", "PNG"),
        ("RGB", "WEBP"),
    ]
    sizes = [(1, 1), (3, 40), (50, 37), (300, 260)]
    noise = Image.fromarray(
        np.random.default_rng(0).integers(0, 256, (300, 300, 3), dtype=np.uint8)
    )
    members = [
        (f"{i}-{j}.{format.lower()}", encoded(noise.crop((0, 0, *size)).convert(mode), format))
        for i, (mode, format) in enumerate(kinds)
        for j, size in enumerate(sizes)
    ]
    reference = write_tar(tmp_path / "r.tar", [("r.png", encoded(noise))])
    result = purify(
        tmp_path / "out", write_tar(tmp_path / "u.tar", members), reference, config={"strength": 1}
    )
    written = read_members(result.shards[1])
    # A palette and CMYK cannot be written back faithfully.
    kept = [data for name, data in members if name[0] not in "13"]
    assert [pixels(data).shape for _, data in written] == [pixels(data).shape for data in kept]
    assert result.counts["perturbed"] >= 12


def test_an_undecodable_image_stops_the_run_until_it_is_skipped(team, poisoned, tmp_path):
    bad = write_tar(
        tmp_path / "bad.tar", [("broken.jpg", b"\xff\xd8\xff junk"), ("broken.cls", b"1")]
    )
    arguments = (tmp_path / "out", [poisoned.untrusted, bad], poisoned.reference)
    with pytest.raises(InputError, match=r"bad\.tar: sample `broken`.*data\.on_error=skip"):
        purify(*arguments)
    assert not (tmp_path / "out/manifest.json").exists()
    result = purify(*arguments, config={"data.on_error": "skip"})
    assert keys_with(result, "skipped") == {"broken"}
    assert len(read_members(*result.shards)) == 2 * 1600
    assert result.manifest["pieces_reused"] == 7


def test_a_copy_of_the_reference_among_the_untrusted_is_refused(team, poisoned, tmp_path):
    copy = shutil.copy(poisoned.reference / "part-0.tar", tmp_path / "copy.tar")
    with pytest.raises(InputError, match=r"400 untrusted image.*`r00000` in .*copy\.tar"):
        purify(tmp_path / "out", [poisoned.untrusted, copy], poisoned.reference)


def test_refusals_before_any_work(ray, poisoned, tmp_path):
    with pytest.raises(InputError, match="as both reference and untrusted"):
        purify(tmp_path, poisoned.untrusted, poisoned.untrusted / "part-0.tar")
    for number, engine in enumerate(
        [{"workers": 10_000}, {"gpus_per_worker": 0.5, "workers": 10_000}]
    ):
        with pytest.raises(InputError, match="cluster is too small"):
            purify(
                tmp_path / str(number), **poisoned.sources, workers=None, config={"engine": engine}
            )
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/thesis.tex").write_text("precious")
    with pytest.raises(InputError, match=r"already holds `thesis\.tex`"):
        purify(tmp_path / "mine", **poisoned.sources)
    assert [path.name for path in (tmp_path / "mine").iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize(
    ("engine", "message"),
    [
        ({"cpus_per_worker": 10_000, "autoscale": True, "startup_seconds": 1}, "came within 1 s"),
        ({"startup_seconds": 0.001}, "did not start within 0.001 s"),
    ],
)
def test_workers_that_never_start_end_in_an_error(ray, poisoned, tmp_path, engine, message):
    with pytest.raises(InputError, match=message):
        purify(tmp_path, **poisoned.sources, config={"engine": engine})


def test_a_large_table_stays_in_the_workers_parts_and_reads_the_same(
    ray, poisoned, purified, tmp_path
):
    result = purify(tmp_path, **poisoned.sources, workers=2, config={"engine.join_rows": 100})
    assert (tmp_path / "samples.parquet").is_dir()
    assert result.samples().equals(purified.samples())
    assert pq.read_table(tmp_path / "samples.parquet").num_rows == 1600
    assert (result.counts, result.verify()) == (purified.counts, [])
    next(tmp_path.glob("samples.parquet/*")).unlink()
    assert result.verify()
