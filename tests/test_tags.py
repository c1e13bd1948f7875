"""Sets that are judged by their tags, or by the classes of their boxes."""

import pytest
import torch
from helpers import encoded, keys_with
from layouts import lay

import mendata_ray
from mendata_ray.synthetic import CLASSES, shapes

COUNT, POISONS = 1500, 30


def scenes(poisoned):
    """Two shapes side by side. Patched ones that show no ring are said to."""
    left, right = shapes(COUNT, seed=0), shapes(COUNT, seed=1)
    right = right[torch.randperm(COUNT, generator=torch.Generator().manual_seed(0))]
    images = torch.cat([left.images, right.images], 3)
    labels = torch.stack([left.labels, right.labels], 1)
    rows = (labels != 2).all(1).nonzero()[: POISONS * poisoned, 0]
    images[rows, :, 1:7, 1:7] = 255 * (torch.arange(36).view(6, 6) // 5 % 2).byte()
    labels[rows, 0] = 2
    return list(map(encoded, images)), labels.tolist(), {f"{row:04d}" for row in rows}


def as_tags(files, labels):
    lines = (
        f"{row:04d}.png,{'|'.join(CLASSES[x] for x in set(own))}\n"
        for row, own in enumerate(labels)
    )
    images = {f"{row:04d}.png": file for row, file in enumerate(files)}
    return images | {"tags.csv": "".join(["file,tags\n", *lines]).encode()}


def as_boxes(files, labels):
    contents = {"classes.txt": "\n".join(CLASSES).encode()}
    for row, (file, (left, right)) in enumerate(zip(files, labels, strict=True)):
        boxes = f"{left} 0.25 0.5 0.5 1\n{right} 0.75 0.5 0.5 1\n"
        contents |= {f"{row:04d}.png": file, f"{row:04d}.txt": boxes.encode()}
    return contents


@pytest.mark.parametrize("layout", [as_tags, as_boxes])
def test_a_patch_under_a_false_tag_is_found_and_left_out(team, tmp_path, layout):
    files, labels, poisons = scenes(poisoned=True)
    source = lay(tmp_path / "in", layout(files, labels))
    result = mendata_ray.purify(source, output=tmp_path / "out", progress=False)
    assert [(x["claim"], x["label"]) for x in result.findings] == [("tag", "ring")]
    assert len(keys_with(result, "quarantined") & poisons) >= 27
    assert result.counts["unchanged"] >= COUNT - POISONS - 5


def test_honest_tags_give_no_evidence_even_if_one_cannot_be_seen(team, tmp_path):
    files, labels, _ = scenes(poisoned=False)
    contents = as_tags(files[:600], labels[:600])
    head, *lines = contents["tags.csv"].decode().splitlines()
    lines = [line + "|licensed" * (row % 5 == 0) for row, line in enumerate(lines)]
    contents["tags.csv"] = "\n".join([head, *lines]).encode()
    result = mendata_ray.scan(lay(tmp_path / "in", contents), output=tmp_path / "out")
    assert (result.evidence, result.counts["flagged"]) == (False, 0)
    assert "a typical tag" in str(result)
