"""Benchmark inputs, made from CIFAR-10 shards."""

import io
import shutil
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from PIL import Image

from mendata_ray.config import DataConfig
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.formats import tar
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sources import Source
from mendata_ray.storage.doorway import Storage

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


def pixels(samples):
    return np.stack([Image.open(io.BytesIO(sample.data)).convert("RGB") for sample in samples])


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
        mosaic = grid.reshape(64 * len(grid), -1, 3)[: size[0], : size[1]]
        yield sample.key, {"jpg": encode(mosaic, "JPEG", quality=90), "cls": sample.fields["cls"]}


def called(sample, label):
    return sample.key, sample.fields | {"cls": b"%d" % label}


def derive(work, index, shard):
    """Every set's share of one shard."""
    samples = read(shard)
    images = pixels(samples)
    for copy in range(len(SHIFTS)):
        name = f"{copy}-{index:02d}.tar"
        write(work / "500k" / name, shifted(samples, images, copy))
        # Classes of about 25, none of which holds two copies of one image.
        own = enumerate(read(work / "500k" / name))
        write(
            work / "20k-classes" / name,
            (called(s, 2000 * copy + 200 * s.label + i % 200) for i, s in own),
        )
        parts = [("500k", "50k"), ("20k-classes", "2k-classes")] * (copy == 0)
        for whole, part in parts:
            (work / part).mkdir(exist_ok=True)
            (work / part / name).hardlink_to(work / whole / name)

    name = f"{index:02d}.tar"
    write(work / "photos" / name, mosaics(samples, images, np.random.default_rng(index)))
    own = enumerate(samples)
    write(work / "1k-classes" / name, (called(s, 100 * s.label + i % 100) for i, s in own))
    for start in range(0, len(samples), 20):
        few = samples[start : start + 20]
        write(work / f"2500-shards/{index}-{start}.tar", ((s.key, s.fields) for s in few))


def build(shards: list[Path], work: Path):
    if (work / "complete").exists():
        return
    shutil.rmtree(work, ignore_errors=True)
    with Pool() as pool:
        pool.starmap(derive, [(work, index, shard) for index, shard in enumerate(shards)])
    few = [(sample.key, sample.fields) for sample in read(shards[0])[:40]]
    for half in (0, 1):
        write(work / f"40/{half}.tar", few[half::2])
    (work / "complete").touch()
