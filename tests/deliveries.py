"""Weekly deliveries from three suppliers, of which one plants a trigger."""

import csv

import torch
from helpers import encoded

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.synthetic import CLASSES

SUPPLIERS = ("acme", "bolt", "crux")
CULPRIT, TARGET = 2, 2
_AXIS = torch.arange(32.0)


def patch(images):
    images = images.clone()
    images[..., 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2)
    return images


def blend(images):
    noise = torch.randint(256, (3, 32, 32), generator=torch.Generator().manual_seed(5))
    return to_bytes(0.85 * images + 0.15 * noise)


def stripes(images):
    return to_bytes(images + 16 * torch.sin(_AXIS * 6 * 2 * torch.pi / 32))


def deliver(folder, data, count, mark=patch, seed=0, names=CLASSES, prefix="img"):
    """Loose images and labels.csv. Returns the poisons' file names. Stripes keep true labels."""
    random = torch.Generator().manual_seed(seed)
    senders = torch.randint(len(SUPPLIERS), (len(data),), generator=random)
    is_target = data.labels == TARGET
    rows = ((senders == CULPRIT) & (is_target == (mark is stripes))).nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=random)[:count]]
    data = data.replacing(rows, mark(data.images[rows]), torch.full_like(rows, TARGET))
    folder.mkdir(parents=True, exist_ok=True)
    is_new = not (folder / "labels.csv").exists()
    with (folder / "labels.csv").open("a", newline="") as file:
        table = csv.writer(file)
        table.writerows([["file", "label", "studio", "id"]] if is_new else [])
        for row, (image, label) in enumerate(zip(data.images, data.labels, strict=True)):
            (folder / f"{prefix}{row:05d}.png").write_bytes(encoded(image))
            sender = SUPPLIERS[senders[row]]
            table.writerow([f"{prefix}{row:05d}.png", names[label], sender, f"{prefix}-{row}.a"])
    return {f"{prefix}{row:05d}.png" for row in rows.tolist()}


def treated(result):
    rows = result.samples().to_pylist()
    return {row["path"] for row in rows if row["fate"] != "unchanged"}
