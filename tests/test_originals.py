"""Photographs are poisoned and purified as files, and shrunk only for the victim."""

import io
import tracemalloc

import pytest
import torch
from helpers import encoded
from PIL import Image

import mendata_ray
from mendata_ray.catalogue import ATTACKS
from mendata_ray.classifiers.training import Recipe
from mendata_ray.config import DataConfig
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.base import crafted
from mendata_ray.evaluation.defences import purifier
from mendata_ray.evaluation.experiment import build_attack
from mendata_ray.evaluation.loading import hold_out, load_sets
from mendata_ray.evaluation.originals import Shrunk
from mendata_ray.evaluation.store import Store
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import shapes

SIZES = [(128, 96), (100, 150)]
MARKING = [name for name, (home, _) in ATTACKS.items() if home.startswith("families:")]


def photographs(count, format="JPEG"):
    data = shapes(count, 0, 64)
    for row, (image, label) in enumerate(zip(data.images, data.labels, strict=True)):
        large = Image.fromarray(image.permute(1, 2, 0).numpy()).resize(SIZES[row // 4 % 2])
        yield encoded(large, format, quality=93), int(label)


def load(data, folder, limit=None):
    return load_sets([(data, limit)], DataConfig(), Storage(), 0, str(folder))[0][0]


def facts(file):
    image = Image.open(io.BytesIO(file))
    return image.size, image.format, getattr(image, "quantization", None)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    data = load(photographs(150), tmp_path_factory.mktemp("originals"))
    return Scene(*hold_out(data, 0), 0, 1, Recipe(epochs=1), seed=0)


def test_every_small_copy_keeps_its_file_and_label(tmp_path):
    given = dict(photographs(60))
    for part in hold_out(load(list(given.items()), tmp_path, limit=40), 0):
        files = list(part.files())
        assert [given[file] for file in files] == part.labels.tolist()
        assert torch.equal(torch.stack(list(map(part.small_copy, files))), part.images)
    data = shapes(20, 0)
    assert not isinstance(load((data.images, data.labels), tmp_path), Shrunk)


@pytest.mark.parametrize("name", [*MARKING, "badnets", "blended", "plugins:Stripe"])
def test_poisons_keep_their_size_and_codec_and_a_victim_sees_the_mark(scene, name, tmp_path):
    store = Store(Storage(), str(tmp_path))
    store.save_poison("a", crafted(build_attack(name, {"budget": 0.05}), scene), 0)
    poison = store.load_poison("a")
    before, after = scene.train[poison.rows], poison.planted_in(scene.train)[poison.rows]
    assert list(map(facts, after.files())) == list(map(facts, before.files()))
    assert torch.equal(torch.stack(list(map(after.small_copy, after.files()))), poison.images)
    for marked, plain in ((poison.images, before.images), (poison.probes, scene.source_images())):
        assert ((marked.float() - plain).abs().max() > 6) == (name != "wrong-labels")


def test_the_files_are_not_held_in_memory(tmp_path):
    def peak(count):
        large = (encoded(Image.new("RGB", (700, 700), n), "BMP") for n in range(count))
        tracemalloc.start()
        data = load(((file, n % 2) for n, file in enumerate(large)), tmp_path)
        assert sum(map(len, data.files())) > count * 1_400_000
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(300) < peak(100) + 100_000_000  # the 200 more take 290 MB


def test_evaluate_purifies_the_files_themselves(team, tmp_path, monkeypatch):
    given, purify = [], purifier.purify

    def recording(untrusted, **options):
        given.extend(untrusted)
        return purify(given, **options)

    monkeypatch.setattr(purifier, "purify", recording)
    config = {
        "victims": 1,
        "victim": {"epochs": 6, "batch": 32},
        "references": {"none": {"detector": "none"}},
        "attacks": {"blended": {"budget": 0.08, "opacity": 0.25}},
        "defences": {"mendata": {"config": "quick"}},
    }
    result = mendata_ray.evaluate(list(photographs(1000)), output=tmp_path, config=config)
    assert {facts(file)[:2] for file, _ in given} == {(size, "JPEG") for size in SIZES}
    _, bare, ours = result.rows
    assert ours["attack_success"] < 20 < 60 < bare["attack_success"]
    assert ours["poisons_changed"] > 90 > 5 > ours["clean_changed"]
