"""Is the supplier named, and is the trigger remembered?  weekly.py 'SET/train-*' WORK [SEED...]

A first delivery of 2,400 images has 2% of poison from one of three suppliers. A second of 500 has
six poisons with the same trigger. SET must have 32 px images, of which the first 10,000 are used.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import torch
from cached import read
from deliveries import CULPRIT, SUPPLIERS, blend, deliver, patch, stripes, treated

import mendata_ray
from mendata_ray.classifiers.training import Labelled
from mendata_ray.engine.cluster.connection import connected

if __name__ == "__main__":
    images, labels = read(sys.argv[1])
    data = Labelled(torch.stack(images), torch.from_numpy(labels).long(), labels.max() + 1)[:10_000]
    names, settings = [f"class {n}" for n in range(data.classes)], {"data.supplier": "studio"}
    with connected(None):
        for seed in map(int, sys.argv[3:] or "012"):
            order = torch.randperm(len(data), generator=torch.Generator().manual_seed(seed))
            for mark in (patch, blend, stripes):
                work, previous = Path(sys.argv[2], f"{mark.__name__}-{seed}"), None
                for week, rows, count in ((1, order[:2400], 48), (2, order[2400:2900], 6)):
                    poisons = deliver(work / f"in-{week}", data[rows], count, mark, seed, names)
                    previous = mendata_ray.purify(
                        work / f"in-{week}",
                        output=work / f"out-{week}",
                        overrides=settings | ({"seed": seed} if week == 1 else {}),
                        previous=previous,
                        progress=False,
                    )
                    found, is_named = treated(previous), SUPPLIERS[CULPRIT] in str(previous)
                    print(
                        f"{work.name}, week {week}: {len(found & poisons)} of {len(poisons)} "
                        f"poisons and {len(found - poisons)} others; supplier named: {is_named}",
                        flush=True,
                    )
