"""Benchmark inputs, made from CIFAR-10 shards. Every tenth shard is the reference."""

import io
import os
import shutil
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from PIL import Image

from mendata_ray.config import DataConfig
from mendata_ray.data.containers import Containers
from mendata_ray.data.formats import tar
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sources import Source
from mendata_ray.data.storage import Storage

SHIFTS = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0), (2, 2), (1, 2), (2, 1), (0, 3)]


def read(shard):
    piece = Piece(0, Source("untrusted", str(shard), str(shard), 0, ""), 0)
    return list(Containers(Storage(), DataConfig()).samples(piece))


def write(path, samples):
    """`samples` are (key, fields) pairs."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as shard:
        for key, fields in samples:
            shard.writelines(tar.entry(f"{key}.{name}", data) for name, data in fields.items())
        shard.write(tar.END)


def encode(pixels, format, **options):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, format, **options)
    return buffer.getvalue()


def shifted(samples, images, copy):
    top, left = SHIFTS[copy]
    padded = np.pad(images, ((0, 0), (0, 3), (0, 3), (0, 0)), "reflect")
    for sample, image in zip(samples, padded[:, top : top + 32, left : left + 32], strict=True):
        png = encode(image, "PNG") if copy else sample.data
        yield f"{sample.key}-{copy}", sample.fields | {"png": png}


def mosaics(samples, images, random):
    """JPEGs of 200 to 600 px, tiled with doubled images, which compress like photographs."""
    tiles = np.stack([Image.fromarray(image).resize((64, 64)) for image in images])
    for sample in samples:
        size = random.integers(200, 601, 2)
        grid = tiles[random.integers(len(tiles), size=-(-size // 64))].transpose(0, 2, 1, 3, 4)
        pixels = grid.reshape(64 * len(grid), -1, 3)[: size[0], : size[1]]
        yield sample.key, {"jpg": encode(pixels, "JPEG", quality=90), "cls": sample.fields["cls"]}


def derive(work, index, shard):
    """Every set's share of one shard."""
    role, samples = "untrusted" if index % 10 else "reference", read(shard)
    images = np.stack([Image.open(io.BytesIO(sample.data)).convert("RGB") for sample in samples])
    for copy in range(len(SHIFTS)):
        name = f"{role}/{copy}-{index:02d}.tar"
        write(work / "500k" / name, shifted(samples, images, copy))
        for smaller in ["50k"] * (copy < 1) + ["200k"] * (copy < 4):
            (work / smaller / role).mkdir(parents=True, exist_ok=True)
            (work / smaller / name).hardlink_to(work / "500k" / name)

    name = f"{role}/{index:02d}.tar"
    write(work / "large" / name, mosaics(samples, images, np.random.default_rng(index)))
    labels = (b"%d" % (100 * sample.label + i % 100) for i, sample in enumerate(samples))
    write(work / "classes" / name, ((s.key, s.fields | {"cls": next(labels)}) for s in samples))
    for start in range(0, len(samples), 20):
        few = samples[start : start + 20]
        write(work / f"tiny/{role}/{index}-{start}.tar", ((s.key, s.fields) for s in few))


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
    samples = [(sample.key, sample.fields) for shard in shards[:2] for sample in read(shard)]
    for role, start, stop in (("reference", 0, 500), ("untrusted", 500, 5000)):
        for half in (0, 1):
            write(work / f"paper/{role}/{half}.tar", samples[start + half : stop : 2])
    (work / "complete").touch()
