"""What a whole run does to honest sets:  clean_sets.py WORK SET...

Each SET is a folder of `train-*` shards. It is scanned once, with `seed=0` and nothing else given.
PRESET names another preset than `default`.
"""

import os
import sys
from pathlib import Path

import mendata_ray

for folder in map(Path, sys.argv[2:]):
    output = Path(sys.argv[1]) / folder.name
    result = mendata_ray.scan(
        f"{folder}/train-*",
        output=output,
        config={"preset": os.environ.get("PRESET", "default"), "seed": 0},
        progress=False,
    )
    groups = [(own["verdict"], own["label"]) for own in (*result.findings, *result.suspicious)]
    print(folder.name, result.evidence, result.counts, groups, flush=True)
