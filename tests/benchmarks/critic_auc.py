"""Whether Mendata's critic ranks poison high:  critic_auc.py 'SET/train-*' CASE.npz PRESET[:SIZE]…

CASE.npz is a crafted poison, from the `cases` folder of an evaluation of that set.
"""

import sys
import tempfile

import numpy as np
import torch
from scipy import stats

import mendata_ray
from mendata_ray.config import load_config
from mendata_ray.evaluation.loading import load_sets
from mendata_ray.storage.doorway import Storage

pattern, case, *presets = sys.argv[1:]
(data,), _ = load_sets([(pattern, None)], load_config().data, Storage(), seed=0)
rows, images = (torch.from_numpy(np.load(case)[name]) for name in ("rows", "images"))
data, poisoned = data.replacing(rows, images), torch.isin(torch.arange(len(data)), rows)
chance = torch.rand(len(data), generator=torch.Generator().manual_seed(0)) + poisoned
trusted = chance.argsort().argsort() < len(data) // 10
sets = [(data.images[side], data.labels[side]) for side in (~trusted, trusted)]
for name in presets:
    preset, _, size = name.partition(":")
    overrides = {"seed": 0, "extractor.size": int(size) if size else None}
    with tempfile.TemporaryDirectory() as output:
        result = mendata_ray.scan(*sets, output=output, config=preset, overrides=overrides)
        scores = result.samples()["score"].to_numpy()[int(trusted.sum()) :]
    own, others = scores[poisoned[~trusted]], scores[~poisoned[~trusted]]
    auc = stats.mannwhitneyu(own, others).statistic / len(own) / len(others)
    selected = (own > np.quantile(scores, 0.95)).mean()
    print(f"{name}: AUC {auc:.2f}; {selected:.0%} of the poisons are in the top 5%", flush=True)
