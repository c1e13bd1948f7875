"""Making and reading files with the standard library alone, independently of the product."""

import io
import socket
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

ROOT = Path(__file__).parent.parent
# The engine does the same for any method, so most of its tests take the quickest filter.
FILTER = {"extractor.name": "spectrum", "action": "perturb", "seed": 0}
FILTER_WORDS = [f"{key}={value}" for key, value in FILTER.items()]
SECRET = "s3cr3t-do-not-print"
MENDATA = [sys.executable, "-m", "mendata_ray"]


def encoded(image, format="PNG", **options):
    if not isinstance(image, Image.Image):
        pixels = np.asarray(image)
        image = Image.fromarray(pixels.transpose(1, 2, 0) if pixels.shape[0] == 3 else pixels)
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def picture(seed=0, size=(20, 14)):
    pixels = np.random.default_rng(seed).integers(0, 256, (size[1], size[0], 3), dtype=np.uint8)
    return Image.fromarray(pixels)


def write_tar(path, members, format=tarfile.PAX_FORMAT):
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(
        path, "w:gz" if path.suffix in (".gz", ".tgz") else "w", format=format
    ) as tar:
        for name, data in members:
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return path


def write_set(folder, data, prefix, shards=1):
    for shard, rows in enumerate(np.array_split(np.arange(len(data)), shards)):
        members = [
            (f"{prefix}{row:05d}.{field}", content)
            for row in rows
            for field, content in (
                ("png", encoded(data.images[row])),
                ("cls", b"%d" % data.labels[row]),
            )
        ]
        write_tar(folder / f"part-{shard}.tar{'.gz' * (shard % 2)}", members)


def read_members(*paths):
    members = []
    for path in paths:
        with tarfile.open(path) as tar:
            members += [(member.name, tar.extractfile(member).read()) for member in tar]
    return members


def shards_in(folder):
    return sorted(Path(folder).glob("*.tar*"))


def pixels(data):
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB")).astype(int)


def assert_same_data(folder, other):
    """The same members in the same order, with images within one grey level."""
    ours, theirs = (read_members(*shards_in(f"{x}/data")) for x in (folder, other))
    assert ours
    assert [name for name, _ in ours] == [name for name, _ in theirs]
    for (_, a), (_, b) in zip(ours, theirs, strict=True):
        assert a == b or np.abs(pixels(a) - pixels(b)).max() <= 1


def keys_with(result, fate):
    return {row["key"] for row in result.samples().to_pylist() if row["fate"] == fate}


def mendata(*arguments, **options):
    return subprocess.run(
        [*MENDATA, *map(str, arguments)], capture_output=True, text=True, **options
    )


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
