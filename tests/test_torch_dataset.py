"""`Result.torch_dataset()` gives the same samples whatever the layout and the output format."""

import io
from collections import Counter

import numpy as np
import pytest
import torch
from annotated import CLASSES, Shape, changed
from dictated import SETTINGS, dictating
from helpers import encoded, pixels
from layouts import lay, parquet
from test_nothing_is_lost import fates_of
from torchvision.transforms.functional import pil_to_tensor

import mendata_ray
from mendata_ray import InputError
from mendata_ray.synthetic import captioned_shapes, shapes

pytestmark = pytest.mark.usefixtures("team")
FORMATS = ("shards", "folder", "parquet", "same", "edits")
DATA = shapes(40, seed=0)


def purify(source, output, format, **more):
    config = {"preset": "quick", "output.format": format} | more
    return mendata_ray.purify(source, output=output, config=config, workers=1, progress=False)


def contents(dataset):
    return [(np.asarray(image).tobytes(), target) for image, target in dataset]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("seed", range(4))
def test_any_layout_gives_the_kept_images_under_their_new_labels(tmp_path, seed, format):
    shape, items = Shape.drawn(seed)
    after, moves = changed(items, seed)
    settings = SETTINGS | {"data.classes": CLASSES, "data.caption": "none"}
    source = lay(tmp_path / "in", shape.packed(items))
    with dictating(fates_of(moves)):
        result = purify(source, tmp_path / "out", format, **settings)
    expected = [
        (pixels(x.image).astype(np.uint8).tobytes(), x.label) for x in after if x.split == "train"
    ]
    assert Counter(contents(dataset := result.torch_dataset())) == Counter(expected)
    assert dataset.classes == CLASSES


@pytest.mark.parametrize("format", ["same", "edits"])
@pytest.mark.parametrize("name", ["set.npz", "set.parquet"])
def test_retouched_images_are_those_that_shards_would_hold(tmp_path, name, format):
    np.savez(arrays := io.BytesIO(), images=DATA.images.permute(0, 2, 3, 1), labels=DATA.labels)
    source = lay(tmp_path / "in", {name: arrays.getvalue() if "npz" in name else parquet()})
    results = [
        purify(source, tmp_path / x, x, strength=0.5, action="perturb") for x in (format, "shards")
    ]
    assert results[0].counts["perturbed"] > 0
    streamed = results[1].dataset().decode("rgb8").to_tuple("png;jpg", "cls")
    assert contents(results[0].torch_dataset()) == contents(streamed)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_several_loader_workers_give_each_sample_once(tmp_path, start):
    dataset = purify((DATA.images, DATA.labels), tmp_path, "parquet").torch_dataset(pil_to_tensor)
    loader = torch.utils.data.DataLoader(dataset, 8, num_workers=2, multiprocessing_context=start)
    images, labels = map(torch.cat, zip(*loader, strict=True))
    assert len(dataset) == len(DATA)
    assert torch.equal(images, DATA.images)
    assert torch.equal(labels, DATA.labels)


def test_captions_are_the_targets_of_a_captioned_set(tmp_path):
    data, captions = captioned_shapes(30, seed=0)
    result = purify({"image": data.images, "caption": captions}, tmp_path, "shards")
    assert [caption for _, caption in result.torch_dataset()] == captions


def test_an_original_that_was_swapped_is_refused(tmp_path):
    made = {f"{x}/{n}.png": encoded(DATA.images[n]) for n, x in enumerate(DATA.labels.tolist())}
    result = purify(source := lay(tmp_path / "in", made), tmp_path / "out", "edits")
    dataset = result.torch_dataset()
    (source / "0/0.png").write_bytes(made["1/1.png"])
    with pytest.raises(InputError, match="has changed"):
        dataset[0]
    with pytest.raises(InputError, match=r"missing or have changed, such as `0/0\.png`"):
        result.torch_dataset()
