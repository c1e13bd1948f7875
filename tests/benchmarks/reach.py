"""Is an attack of the size that a run names found?  reach.py TRIALS 'SET/train-*'

The images must be of one size. Each trial has other poisons, another target and other halves. An
attack counts as found if the first round flags half of its poisons.
"""

import sys

import numpy as np
import torch
from cached import features_of, first_round, read

from mendata_ray.classifiers.training import Labelled, Recipe
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.families import Patch, PhotoBlend, Stripes, WrongLabels

ATTACKS = {
    "mark_and_wrong_labels": (Patch, {}),
    "wrong_labels": (WrongLabels, {}),
    "clear_mark": (Stripes, {}),
    "faint_mark": (PhotoBlend, {"labels": "kept", "opacity": 0.15}),
}
trials, (images, labels) = int(sys.argv[1]), read(sys.argv[2])
data = Labelled(torch.stack(images), torch.from_numpy(labels).long(), int(labels.max()) + 1)
clean, random = features_of(images), np.random.default_rng(0)
tenth = random.random(len(labels)) < 0.1
for kind, (attack, options) in ATTACKS.items():
    reference, found = tenth & (kind == "faint_mark"), 0
    size, free = (
        first_round(clean, labels, reference, random)[0].reach.get(kind),
        np.flatnonzero(~reference),
    )
    if size is None:
        print(f"{kind}: the run says that it could not see it", flush=True)
        continue
    for seed in range(trials):
        source, target = random.permutation(data.classes)[:2].tolist()
        scene = Scene(data[torch.from_numpy(free)], data[:1000], source, target, Recipe(), seed)
        poison = attack(budget=size / len(free), **options).craft(scene)
        rows, features, claimed = free[poison.rows], clean.copy(), labels.copy()
        features[rows], claimed[rows] = features_of(list(poison.images)), poison.labels
        found += first_round(features, claimed, reference, random)[1][rows].mean() >= 0.5
    print(f"{kind}: {size} poisons were found in {found} of {trials} trials", flush=True)
