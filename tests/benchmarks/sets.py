"""Benchmark inputs, made from CIFAR-10 shards. Every tenth shard is the reference."""

import io
import os
import shutil
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from PIL import Image

from mendata_ray.config import DataConfig
from mendata_ray.data import tar
from mendata_ray.data.pieces import Piece
from mendata_ray.data.reader import Reader
from mendata_ray.data.storage import Storage

SHIFTS = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0), (2, 2), (1, 2), (2, 1), (0, 3)]
LARGE_COPIES = 8


def read(shard):
    piece = Piece(0, "untrusted", str(shard), str(shard), "", 0)
    return list(Reader(Storage(), DataConfig()).samples(piece))


def write(path, samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    entries = (
        tar.entry(f"{key}.{name}", data) for key, fields in samples for name, data in fields.items()
    )
    path.write_bytes(b"".join(entries) + tar.END)


def encode(pixels, format, **options):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, format, **options)
    return buffer.getvalue()


def derive(work, index, shard):
    """From one shard: its shifted copies, its large images, and its tiny and many-class forms."""
    role, samples = "untrusted" if index % 10 else "reference", read(shard)
    images = np.stack([Image.open(io.BytesIO(sample.data)).convert("RGB") for sample in samples])
    padded = np.pad(images, ((0, 0), (0, 3), (0, 3), (0, 0)), "reflect")
    for copy, (top, left) in enumerate(SHIFTS):
        name, shifted = (
            f"{role}/{copy}-{index:02d}.tar",
            padded[:, top : top + 32, left : left + 32],
        )
        fields = (
            {"png": encode(x, "PNG") if copy else s.data, "cls": b"%d" % s.label}
            for s, x in zip(samples, shifted, strict=True)
        )
        write(work / "500k" / name, zip((f"{s.key}-{copy}" for s in samples), fields, strict=True))
        for smaller in ["50k"] * (copy < 1) + ["200k"] * (copy < 4):
            link(work / "500k" / name, work / smaller / name)

    random, large = np.random.default_rng(index), []
    for sample in samples[:250]:  # mosaics at twice the size, which compress like photographs
        mosaic = images[random.integers(len(images), size=(10, 10))].transpose(0, 2, 1, 3, 4)
        pixels = np.asarray(Image.fromarray(mosaic.reshape(320, 320, 3)).resize((640, 640)))
        height, width = random.integers(200, 601, 2)
        large.append(
            (
                sample.key,
                {
                    "jpg": encode(pixels[:height, :width], "JPEG", quality=90),
                    "cls": b"%d" % sample.label,
                },
            )
        )
    for copy in range(LARGE_COPIES):
        write(
            work / f"large/{role}/{copy}-{index:02d}.tar",
            ((f"{key}-{copy}", x) for key, x in large),
        )

    for start in range(0, len(samples), 20):
        write(
            work / f"tiny/{role}/{index}-{start}.tar",
            ((s.key, s.fields) for s in samples[start : start + 20]),
        )
    relabelled = (
        s.fields | {"cls": b"%d" % (100 * s.label + i % 100)} for i, s in enumerate(samples)
    )
    write(
        work / f"classes/{role}/{index}.tar", zip((s.key for s in samples), relabelled, strict=True)
    )


def link(path, other):
    other.parent.mkdir(parents=True, exist_ok=True)
    other.hardlink_to(path)


def join(source, target):
    """The untrusted shards end to end, as one."""
    shutil.copytree(source / "reference", target / "reference", copy_function=os.link)
    (target / "untrusted").mkdir()
    with (target / "untrusted/all.tar").open("wb") as whole:
        for shard in sorted(source.glob("untrusted/*")):
            whole.write(shard.read_bytes())


def build(shards: list[Path], work: Path):
    if (work / "complete").exists():
        return
    shutil.rmtree(work, ignore_errors=True)
    with Pool() as pool:
        pool.starmap(derive, [(work, index, shard) for index, shard in enumerate(shards)])
    join(work / "50k", work / "huge")
    join(work / "large", work / "large-huge")
    (work / "complete").touch()
