"""How often clean data is accused:  false_alarms.py RUNS 'SET/train-*' ...

The sets take turns. Each run draws from 1,000 to 10,000 images at random. Every fourth round of
the sets trusts a random tenth of them, and the others have no reference.
"""

import random
import sys
import tempfile
from pathlib import Path
from statistics import fmean

import sets

import mendata_ray
from mendata_ray.engine.cluster.connection import connected

ONE_CORE = {"engine": {"workers": 1, "cpus_per_worker": 1}}
runs, patterns = int(sys.argv[1]), [Path(pattern) for pattern in sys.argv[2:]]
pools = [
    [(s.key, s.fields) for shard in sorted(p.parent.glob(p.name)) for s in sets.read(shard)]
    for p in patterns
]
alarms, doubts, shares = 0, 0, []
with connected():
    for seed in range(runs):
        (turn, which), draw = divmod(seed, len(pools)), random.Random(seed)
        drawn = draw.sample(pools[which], draw.randint(1000, min(len(pools[which]), 10_000)))
        trusted = len(drawn) // 10 * (turn % 4 == 3)
        with tempfile.TemporaryDirectory() as scratch:
            untrusted, reference, output = (Path(scratch, n) for n in ("u.tar", "r.tar", "out"))
            sets.write(reference, drawn[:trusted])
            sets.write(untrusted, drawn[trusted:])
            result = mendata_ray.scan(
                untrusted,
                reference if trusted else None,
                output=output,
                config=ONE_CORE,
                progress=False,
            )
        alarms, doubts = alarms + bool(result.evidence), doubts + bool(result.suspicious)
        shares.append(100 * result.counts["flagged"] / len(drawn))
        name = patterns[which].parent.name
        print(seed, name, len(drawn), trusted, result.findings, result.suspicious, flush=True)
print(f"Of {runs} runs, {alarms} reported evidence and {doubts} showed a suspicious group.")
print(f"On average, {fmean(shares):.2f}% of the images were flagged.")
