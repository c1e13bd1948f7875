"""Are honest sets accused by a fit that never saw their field?  false_alarms.py WORK SET...

WORK holds what described.py wrote. Each SET is judged whole with three seeds: that of
plantings.py, and two more, for which its features are computed again.
"""

import re
import sys
from pathlib import Path

import decision
import described
import numpy as np
import plantings
import torch

torch.set_num_threads(1)
work, *folders = map(Path, sys.argv[1:])
runs = decision.read(work)
for folder in folders:
    name = re.sub("-[a-z]$", "", folder.name)
    routes = decision.fit([run for run in runs if run["field"] != name], "judged")
    own = [next(run for run in runs if run["field"] == name and run["kind"] == "clean")]
    for seed in (1, 2):
        field, random = plantings.unplanted(folder, seed)[1], np.random.default_rng(seed)
        whole = next(described.clean_runs(field, random))
        own.append(described.searched(whole, field["layout"], seed, random))
    outcomes = (decision.outcome(run, routes) for run in own)
    print(name, *(f"score {x[0]:.1f}, {x[2]:.1%} changed;" for x in outcomes), flush=True)
