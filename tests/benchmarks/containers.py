"""How time and memory grow with one Parquet or zip file:  containers.py 'cifar10/train-*' WORK

The images are 2,000 and 20,000 JPEG mosaics of 200 to 600 px.
"""

import io
import shutil
import sys
import zipfile
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import sets
from PIL import Image
from run import OUT, WORK, timed

SIZES = (2000, 20_000)
MIB = 2**20


def build(shards):
    samples = []
    for index, shard in enumerate(shards[:8]):
        own = sets.read(shard)
        images = [np.asarray(Image.open(io.BytesIO(sample.data)).convert("RGB")) for sample in own]
        samples += sets.mosaics(own, images, np.random.default_rng(index))
    for size in SIZES:
        with zipfile.ZipFile(WORK / f"{size}.zip", "w") as archive:
            for key, fields in islice(samples, size):
                archive.writestr(f"{int(fields['cls'])}/{key}.jpg", fields["jpg"])
        rows = [
            {"image": {"bytes": fields["jpg"], "path": f"{key}.jpg"}, "label": int(fields["cls"])}
            for key, fields in islice(samples, size)
        ]
        pq.write_table(pa.Table.from_pylist(rows), WORK / f"{size}.parquet", row_group_size=100)


pattern = Path(sys.argv[1])
WORK.mkdir(parents=True, exist_ok=True)
if not (WORK / f"{SIZES[-1]}.parquet").exists():
    build(sorted(pattern.parent.glob(pattern.name)))
for kind in ("parquet", "zip"):
    for size in SIZES:
        source = WORK / f"{size}.{kind}"
        command = ["purify", f"--untrusted={source}", f"--output={OUT}", "--config=quick"]
        run = timed("-m", "mendata_ray", *command, "--workers=2", "output.format=same")
        megabytes = source.stat().st_size / MIB
        print(f"{kind}, {megabytes:.0f} MiB: {run.seconds:.1f} s, peak {run.peak / MIB:.0f} MiB")
shutil.rmtree(OUT)
