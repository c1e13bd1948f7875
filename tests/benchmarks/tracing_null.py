"""Whether the tracing test is fair to unmarked models:  tracing_null.py 'SET/train-*' 'SET/test-*'

An owner draws carriers at random, so each model faces many draws. A fair p is uniform over them.
"""

import sys

import numpy as np
import torch
from scipy import stats
from torch.nn import functional as F

from mendata_ray.classifiers.training import Recipe, infer, train
from mendata_ray.config import load_config
from mendata_ray.evaluation.attacks.radioactive import DETECTED, trace
from mendata_ray.evaluation.loading import load_sets
from mendata_ray.storage.doorway import Storage

DRAWS, SUSPECTS = 500, (1, 2, 3)

config = load_config()
wanted = [(pattern, None) for pattern in sys.argv[1:3]]
(data, held_out), _ = load_sets(wanted, config.data, Storage(config.storage), seed=0)
marker = infer(train(Recipe(), data, seed=0).features, held_out.images)
for seed in SUSPECTS:
    model = train(Recipe(), data, seed)
    suspect, weights = infer(model.features, held_out.images), model.head.weight.detach()
    random = torch.Generator().manual_seed(seed)
    draws = F.normalize(torch.randn(DRAWS, data.classes, marker.shape[1], generator=random), dim=2)
    p = np.exp([trace(marker, suspect, weights, carriers) for carriers in draws])
    print(
        f"model {seed}: {(p < DETECTED).mean():.1%} of {DRAWS} draws accuse it; "
        f"mean p {p.mean():.2f}; against uniform, p = {stats.kstest(p, 'uniform').pvalue:.2f}",
        flush=True,
    )
