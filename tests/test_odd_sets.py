"""Ordinary sets that are easy to misjudge, as real images through the whole engine."""

import io

import numpy as np
import pytest
import torch
from helpers import encoded, keys_with, pixels, read_members, write_tar
from PIL import Image

import mendata_ray
from mendata_ray.method.remedies.inpainting import cell_moments, covered, filled, locate
from mendata_ray.synthetic import shapes

pytestmark = pytest.mark.usefixtures("team")


def run(folder, files, labels, config=None):
    members = []
    for row, (file, label) in enumerate(zip(files, labels, strict=True)):
        members += [(f"{row}.png", file), *[(f"{row}.cls", b"%d" % label)] * (label >= 0)]
    shard = folder / "u.tar" if (folder / "out").exists() else write_tar(folder / "u.tar", members)
    return mendata_ray.purify(shard, output=folder / "out", config=config, progress=False)


def keys(rows):
    return {str(row) for row in rows.tolist()}


def patch(images, rows):
    images[rows, :, -5:-1, -5:-1] = 255 * (torch.arange(16).view(4, 4) // 3 % 2).byte()


def test_copies_frames_and_a_second_supplier_are_named_and_left_alone(tmp_path):
    data, random = shapes(900, seed=4), torch.Generator().manual_seed(0)
    files, labels = [encoded(image) for image in data.images], data.labels.tolist()
    for row in range(200):
        files[row] = encoded(Image.open(io.BytesIO(encoded(data.images[row], "JPEG"))))
    dark = data.images[300] // 4
    noise = torch.randint(2, (60, 1, 32, 32), generator=random, dtype=torch.uint8)
    files += [encoded(frame) for frame in dark + noise] + [files[301]] * 60
    result = run(tmp_path, files, labels + [labels[300]] * 60 + [labels[301]] * 60)
    assert (result.evidence, result.counts["unchanged"]) == (False, len(files))
    assert "second source" in str(result)
    assert "nearly repeat another" in str(result)


def test_a_review_erases_the_bars_alone_and_a_tiny_class_is_searched_too(
    tmp_path,
):
    data = shapes(900, seed=5)
    images, labels = data.images, data.labels
    barred, lying = (labels == 1).nonzero()[:55, 0], torch.arange(600, 660)
    images[barred, :, :4] = images[barred, :, -4:] = 0
    patch(images, lying)
    labels[lying], labels[-3:], labels[-4] = 4, 4, 5
    result = run(tmp_path, map(encoded, images), labels.tolist())
    assert keys_with(result, "unchanged") >= keys(barred)
    (bars,) = (
        x["id"] for x in result.suspicious if (x["label"], x["verdict"]) == ("1", "shortcut")
    )
    result = run(tmp_path, map(encoded, images), labels.tolist(), {"review.accept": bars})
    assert keys_with(result, "perturbed") >= keys(barred)
    assert keys_with(result, "relabelled") | keys_with(result, "quarantined") >= keys(lying)
    written = dict(read_members(*result.shards))
    for row in barred.tolist():
        after, before = pixels(written[f"{row}.png"]), pixels(encoded(images[row]))
        assert np.array_equal(after[4:-4], before[4:-4])
        assert after[:4].any()
    assert "fewer than 20 images: `5`" in str(result)
    review = {"review.accept": bars, "review.reject": "F1"}
    result = run(tmp_path, map(encoded, images), labels.tolist(), review)
    assert (result.evidence, result.counts["perturbed"]) == (False, len(barred))


def test_a_mark_on_ten_bits_of_sixteen_is_found(tmp_path):
    data, random = shapes(600, seed=6), np.random.default_rng(0)
    grey, rows = data.images.float().mean(1).numpy(), (data.labels != 3).nonzero()[:60, 0]
    grey[rows] += random.choice([-8, 8], (32, 32))
    data.labels[rows] = 3
    files = [encoded(Image.fromarray(4 * image.clip(0, 255).astype("u2"))) for image in grey]
    result = run(tmp_path, files, data.labels.tolist())
    assert keys_with(result, "quarantined") | keys_with(result, "relabelled") >= keys(rows)


def test_without_labels_or_a_reference_it_could_not_tell(tmp_path):
    images = shapes(600, seed=7).images
    patch(images, torch.arange(30))
    result = run(tmp_path, map(encoded, images), [-1] * 600, "quick")
    assert result.evidence is None
    assert str(result).startswith("Could not tell.")
    assert "Give labels" in result.manifest["inconclusive"]
    suspected = result.samples()["suspected"].to_pylist()
    assert None not in suspected[:30]


@pytest.mark.parametrize("side", [32, 75])
@pytest.mark.parametrize("kind", ["logo", "frame", "pillars of any width"])
def test_erasing_takes_what_a_mark_covers_and_little_else(kind, side):
    plain = shapes(80, seed=8, side=side).images.clamp(20, 235)
    truth = torch.zeros(40, side, side, dtype=torch.bool)
    if kind == "logo":
        truth[:, 3 : side // 3, 3 : side // 3] = True
    for row in range(40 * (kind != "logo")):
        width = 2 + row % 4 * (kind != "frame")
        truth[row, :, :width] = truth[row, :, -width:] = True
    truth = truth | truth.mT if kind == "frame" else truth
    marked = plain[:40].masked_fill(truth[:, None], 0)
    cells, barred = locate(torch.stack([cell_moments(x).mean(0) for x in (plain[40:], marked)]))
    masks = covered(marked, cells.expand(40, -1, -1), torch.full((40,), barred))
    result = filled(marked, masks)
    assert result.min() >= 20
    assert (result != marked).any(1).sum() <= (1.6 if kind == "logo" else 1) * truth.sum()
