"""With `output.format=same`, everything that came in goes out, but for what a run decided."""

import io
import json

import pytest
from annotated import CLASSES, Shape, changed, comparable, contents
from dictated import LEAVE_OUT, SETTINGS, dictating
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import files, lay, read, rewrite

import mendata_ray
from mendata_ray import MendataError
from mendata_ray.engine.actors.worker import Worker
from mendata_ray.sets.tables.delimited import Delimited
from mendata_ray.sets.writers import folder


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.sampled_from([2**20, 3000]))
def test_any_mixture_comes_back_as_if_it_had_been_made_so(tmp_path_factory, seed, target):
    root, (shape, items) = tmp_path_factory.mktemp("mixture"), Shape.drawn(seed)
    source, (after, moves) = lay(root / "in", shape.packed(items)), changed(items, seed)
    found = read(source, classes=CLASSES)
    assert found.labels == {x.image: x.name for x in items if x.split == "train"}
    rewrite(source, root, "same", moves, target=target, classes=CLASSES)
    assert comparable(contents(root / "data")) == comparable(shape.files(after))


def fates_of(moves):
    return {image: CLASSES.index(name) if name else LEAVE_OUT for image, name in moves.items()}


def purify(source, output, **more):
    config = {"preset": "quick", "output.format": "same", "data.classes": CLASSES} | more
    config["data.caption"] = "none"  # or a captioned sample would be left out, and not relabelled
    return mendata_ray.purify(source, output=output, config=config, workers=1, progress=False)


@pytest.mark.parametrize("seed", range(24))
def test_and_so_it_does_from_a_whole_run(team, tmp_path, seed):
    shape, items = Shape.drawn(seed)
    after, moves = changed(items, seed)
    source = lay(tmp_path / "in", shape.packed(items))
    with dictating(fates_of(moves)):
        result = purify(source, tmp_path / "out", **SETTINGS, **{"engine.piece_mb": 0.004})
    assert comparable(contents(tmp_path / "out/data")) == comparable(shape.files(after))
    assert result.verify() == []
    assert len(set(result.warnings)) == len(result.warnings)


def test_a_coco_set_loads_once_images_are_left_out(team, tmp_path):
    from torchvision.datasets import CocoDetection

    shape, items = Shape("images", ("coco",), ()), Shape.drawn(0)[1][:18]
    made = shape.files(items)
    coco = json.loads(made["meta/instances.json"])
    for box in coco["annotations"][::2]:
        box["category_id"] = 0
    source = lay(tmp_path / "in", made | {"meta/instances.json": json.dumps(coco).encode()})
    result = purify(source, tmp_path / "out", strength=0.25, action="quarantine")
    assert (result.evidence, result.counts["quarantined"]) == (None, 4)
    assert "tags are too rare" in result.manifest["inconclusive"]

    def load(root):
        data = CocoDetection(root, root / "meta/instances.json")
        return {boxes[0]["image_id"]: (image.tobytes(), boxes) for image, boxes in data}

    before, now = load(source), load(tmp_path / "out/data")
    assert len(now) == 14
    assert now == {number: before[number] for number in now}
    tags = {tuple(sorted(own)) for own in result.samples()["tags"].to_pylist()}
    assert {("bird", "cat"), ("bird",)} <= tags


def test_a_writer_that_drops_a_file_is_caught(tmp_path, monkeypatch):
    put, source = (
        folder.put,
        lay(tmp_path / "in", Shape("classes", (), ("voc",)).files(Shape.drawn(0)[1])),
    )
    monkeypatch.setattr(folder, "put", lambda to, root, own: put(to, root, own[:1]))
    with pytest.raises(MendataError, match=r"file\(s\) of .* are neither written nor left out"):
        rewrite(source, tmp_path, "same")


def test_a_table_that_would_lose_a_row_is_caught(tmp_path, monkeypatch):
    shape, items = Shape("flat", ("boxes",), ()), Shape.drawn(0)[1]
    rendered = Delimited.rendered
    monkeypatch.setattr(
        Delimited, "rendered", lambda *given: b"".join(list(io.BytesIO(rendered(*given)))[:-1])
    )
    with pytest.raises(MendataError, match=r"boxes\.csv would have \d+ rows, not"):
        rewrite(lay(tmp_path / "in", shape.files(items)), tmp_path, "same", {items[0].image: None})


def test_no_manifest_vouches_for_an_output_that_lacks_something(team, tmp_path, monkeypatch):
    class Forgetful(Worker):
        def carry(self, load, number, recount):
            return super().carry(load[1:], number, recount)

    monkeypatch.setattr("mendata_ray.engine.ray_team.Worker", Forgetful)
    source = lay(
        tmp_path / "in", files("{name}/{key}.jpg") | {"LICENSE": b"free", "README": b"hello"}
    )
    with pytest.raises(MendataError, match="has 1 of the 2 files that belong to no sample"):
        purify(source, tmp_path / "out")
    assert not (tmp_path / "out/manifest.json").exists()
