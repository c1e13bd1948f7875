"""What does a tenth more cost with `--previous`?  added_files.py 'SET/train-*' 'MORE/test-*' WORK

SET becomes loose files in class folders, and a tenth as many of MORE are then added among them.
Each time is that of the whole command.
"""

import subprocess
import sys
import time
from pathlib import Path

from cached import read
from PIL import Image


def lay(pattern, folder, name, most=None):
    images, labels = read(pattern)
    for number, (image, label) in enumerate(zip(images[:most], labels, strict=False)):
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image.permute(1, 2, 0).numpy()).save(folder / f"{label}/{number}{name}.png")
    return len(images[:most])


def timed(output, *more):
    start = time.monotonic()
    command = ["purify", "--untrusted", work / "in", "--output", work / output, *more]
    run = subprocess.run(
        [sys.executable, "-m", "mendata_ray", *command], capture_output=True, check=True
    )
    print(f"{output}: {time.monotonic() - start:.0f} s. {run.stdout.decode()[:400]}", flush=True)


work = Path(sys.argv[3])
count = lay(sys.argv[1], work / "in", "a")
timed("first", "seed=0")
lay(sys.argv[2], work / "in", "b", count // 10)
timed("with-previous", "--previous", work / "first")
timed("afresh", "seed=0")
