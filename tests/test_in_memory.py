"""Data sets from Python, of the real libraries."""

import io
import json

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import picture, pixels
from layouts import NAMES, SAMPLES, TRUTH, files, lay, read
from PIL import Image
from torch.utils.data import ConcatDataset, Subset, TensorDataset
from torchvision.datasets import ImageFolder

from mendata_ray import InputError

IMAGES, LABELS = np.stack([picture(seed) for seed in range(4)]), np.array([0, 1, 1, 0])
BY_PIXELS = {pixels(image).tobytes(): name for image, name in TRUTH.items()}


@pytest.fixture
def staged(tmp_path):
    return lambda *sets, **settings: read(*sets, scratch=tmp_path, **settings)


def by_pixels(found):
    return {pixels(image).tobytes(): name for image, name in found.labels.items()}


def test_forms_agree(staged, ray):
    tensors = torch.from_numpy(IMAGES).permute(0, 3, 1, 2)
    pairs = list(zip(map(Image.fromarray, IMAGES), LABELS.tolist(), strict=True))
    forms = [
        (IMAGES, LABELS),
        (tensors / 255, LABELS.tolist()),
        (IMAGES, np.eye(3)[LABELS]),
        TensorDataset(tensors, torch.from_numpy(LABELS)),
        [(image, float(label)) for image, label in pairs],
        [{"img": image, "labels": label} for image, label in pairs],
        {"x": IMAGES, "y": LABELS},
        pd.DataFrame(pairs, columns=["photo", "kind"]),
    ]
    for form in forms:
        samples = staged(form).samples
        assert np.array_equal([pixels(sample.data) for sample in samples], IMAGES)
        assert [sample.label for sample in samples] == LABELS.tolist()
    rows = ray.data.from_items(
        [{"x": x, "y": y} for x, y in zip(IMAGES, LABELS, strict=True)], override_num_blocks=1
    )
    assert staged(rows).labels == staged(forms[0]).labels


def test_missing_labels_are_none(staged):
    for labels in ([0, np.nan, 1, -1], [0, None, 1, pd.NA], [[1, 0], [0, 0], [0, 1], [0, 0]]):
        assert [s.label for s in staged((IMAGES, labels)).samples] == [0, None, 1, None]


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ((IMAGES / 128 - 1, LABELS), {}, "Sample 0 .* leave out any normalisation"),
        ((IMAGES, LABELS[:3]), {}, "4 images and 3 labels"),
        ((IMAGES, np.full((4, 3), 0.5)), {}, r"its label, \[0.5 0.5 0.5\], is not one class"),
        ((IMAGES, LABELS), {"label": "kind"}, "`data.label=kind` does not apply"),
        ({"a": IMAGES, "b": IMAGES}, {}, "`data.image=a`, `data.image=b`"),
    ],
)
def test_refusals(staged, data, settings, message):
    with pytest.raises(InputError, match=message):
        staged(data, **settings)


def test_settings_choose_among_columns(staged):
    data = {"a": IMAGES[::-1], "b": IMAGES, "label": [5] * 4, "kind": LABELS}
    found = staged(data, image="b", label="kind")
    assert found.labels == staged((IMAGES, LABELS)).labels
    assert [json.loads(sample.fields["json"]) for sample in found.samples] == [{"label": 5}] * 4
    assert np.array_equal(
        [np.load(io.BytesIO(s.fields["a.npy"])) for s in found.samples], data["a"]
    )
    assert {s.label for s in staged((IMAGES, np.ones((4, 3))), label="none").samples} == {None}


def test_several_labels_stay_several_and_masks_stay_with_their_images(staged):
    hot = np.array([[1, 0, 0], [1, 1, 0], [0, 0, 0], [0, 1, 1]])
    samples = staged((IMAGES, hot)).samples
    assert [json.loads(sample.fields["json"])["label"] for sample in samples] == hot.tolist()
    assert [sample.tags for sample in samples[1::2]] == [(0, 1), (1, 2)]
    rows = [{"image": picture(n), "mask": picture(n + 9), "label": n} for n in range(4)]
    for row, sample in zip(rows, staged(rows).samples, strict=True):
        assert np.array_equal(pixels(sample.data), row["image"])
        assert np.array_equal(pixels(sample.fields["mask.png"]), row["mask"])


def test_subsets_and_concatenations_are_matched_by_name(staged, tmp_path):
    no_birds = [sample for sample in SAMPLES[9:] if sample[2] != "bird"]
    rest = [sample for sample in SAMPLES if sample not in no_birds]
    full, partial = (
        ImageFolder(lay(tmp_path / name, files("{name}/{key}.jpg", own)))
        for name, own in (("u", rest), ("r", no_birds))
    )
    both = ConcatDataset([full, partial])
    for sets in (
        (full, Subset(partial, range(6))),
        (both,),
        (Subset(both, [*range(0, 18, 2), *range(1, 18, 2)]),),
    ):
        found = staged(*sets)
        assert by_pixels(found) == BY_PIXELS
        assert found.classes.listed == NAMES
        assert "`cat` was 0 and is 1" in found.warnings


def test_hugging_face_keeps_its_bytes_names_and_training_split(staged):
    features = datasets.Features(
        {"img": datasets.Image(), "kind": datasets.ClassLabel(names=NAMES)}
    )
    columns = {
        "img": [{"bytes": image, "path": None} for _, image, _ in SAMPLES],
        "kind": [name for *_, name in SAMPLES],
    }
    train = datasets.Dataset.from_dict(columns, features)
    other = datasets.Dataset.from_dict({"img": [picture()], "kind": [0]}, features)
    splits = datasets.DatasetDict(test=other, train=train)
    for form in (train, train.with_format("torch"), train.to_iterable_dataset(), splits):
        assert staged(form).labels == TRUTH
    assert by_pixels(staged(Subset(train, range(18)))) == BY_PIXELS
    assert Image.open(io.BytesIO(staged(splits, split="test").samples[0].data)).size == (20, 14)
