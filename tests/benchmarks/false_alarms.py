"""How often clean data is accused:  false_alarms.py RUNS 'SET/train-*' ...

Each set is judged whole, and then in RUNS random subsets of 1,000 to 10,000 images. Every fourth
subset trusts a random tenth of its images, and the others have no reference.
"""

import sys
from pathlib import Path

import numpy as np
from cached import features_of, first_round, read

runs, alarms, doubts = int(sys.argv[1]), [], []
for pattern in sys.argv[2:]:
    name, (images, labels) = Path(pattern).parent.name, read(pattern)
    features = features_of(images)
    for seed in range(runs + 1):
        random = np.random.default_rng([4, seed])  # change the 4 after tuning on these subsets
        size = random.integers(1000, min(len(labels), 10_000)) if seed else len(labels)
        rows, reference = random.permutation(len(labels))[:size], random.random(size) < 0.1
        record, flagged = first_round(
            features[rows], labels[rows], reference & (seed % 4 == 3), random
        )
        acted = [group for group in record.groups if group.acted]
        if acted or not seed:
            print(
                name,
                f"subset {seed}" if seed else "whole",
                size,
                f"{flagged.mean():.2%} flagged",
                acted,
                flush=True,
            )
        if seed:
            alarms.append(bool(acted))
            doubts.append(any(group.shown for group in record.groups))
print(
    f"Of {len(alarms)} subsets, {sum(alarms)} gave evidence and {sum(doubts)} a suspicious group."
)
