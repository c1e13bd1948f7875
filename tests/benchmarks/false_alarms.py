"""How often clean data is accused:  false_alarms.py RUNS 'SET/train-*' ...

The sets take turns. Each run draws up to 10,000 images at random and trusts a random tenth.
"""

import random
import sys
import tempfile
from pathlib import Path
from statistics import fmean

import sets

import mendata_ray
from mendata_ray.engine.cluster import connected

ONE_CORE = {"engine": {"workers": 1, "cpus_per_worker": 1}}
runs, patterns = int(sys.argv[1]), [Path(pattern) for pattern in sys.argv[2:]]
pools = [
    [(s.key, s.fields) for shard in sorted(p.parent.glob(p.name)) for s in sets.read(shard)]
    for p in patterns
]
alarms, shares = 0, []
with connected():
    for seed in range(runs):
        pool = pools[seed % len(pools)]
        drawn = random.Random(seed).sample(pool, min(len(pool), 10_000))
        with tempfile.TemporaryDirectory() as scratch:
            untrusted, reference, output = (
                Path(scratch, name) for name in ("u.tar", "r.tar", "out")
            )
            sets.write(reference, drawn[: len(drawn) // 10])
            sets.write(untrusted, drawn[len(drawn) // 10 :])
            result = mendata_ray.scan(
                untrusted, reference, output=output, config=ONE_CORE, progress=False
            )
        alarms += bool(result.evidence)
        shares.append(100 * result.counts["flagged"] / len(drawn))
        print(
            seed,
            patterns[seed % len(pools)].parent.name,
            result.findings,
            result.warnings,
            flush=True,
        )
print(
    f"{alarms} of {runs} runs reported evidence; {fmean(shares):.2f}% of images flagged on average"
)
