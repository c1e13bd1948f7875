"""What a user would do instead: `pillow_loop.py jpeg|floor PROCESSES IN OUT`.

`jpeg` decodes every image, compresses it and writes shards. `floor` only reads and decodes.
"""

import io
import sys
import tarfile
from multiprocessing import Pool
from pathlib import Path

from PIL import Image


def floor(shard, _):
    with tarfile.open(shard) as source:
        for member in source:
            if not member.name.endswith(".cls"):
                Image.open(io.BytesIO(source.extractfile(member).read())).load()


def jpeg(shard, output):
    with (
        tarfile.open(shard) as source,
        tarfile.open(output / shard.name, "w", format=tarfile.GNU_FORMAT) as target,
    ):
        for member in source:
            name, data = member.name, source.extractfile(member).read()
            if not name.endswith(".cls"):
                buffer = io.BytesIO()
                Image.open(io.BytesIO(data)).convert("RGB").save(buffer, "JPEG")
                name, data = f"{name.rpartition('.')[0]}.jpg", buffer.getvalue()
            info = tarfile.TarInfo(name)
            info.size = len(data)
            target.addfile(info, io.BytesIO(data))


if __name__ == "__main__":
    task, processes, source, output = sys.argv[1:]
    Path(output).mkdir()
    with Pool(int(processes)) as pool:
        jobs = [(shard, Path(output)) for shard in sorted(Path(source).glob("*.tar"))]
        pool.starmap({"jpeg": jpeg, "floor": floor}[task], jobs, chunksize=1)
