"""The picture of what the paper's presets do to images:  before_and_after.py docs/paper-plus.png"""

import sys
import tempfile

import torch
from matplotlib.figure import Figure

from mendata_ray.classifiers.training import Recipe
from mendata_ray.config import load_config
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.matching import SleeperAgent
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.defences.purifier import purify_split
from mendata_ray.method.remedies.filters import rms
from mendata_ray.synthetic import shapes

EACH = 5

clean, attack = shapes(2000, seed=0), SleeperAgent(budget=0.02, steps=30, retrains=0, trajectory=3)
poison = attack.craft(Scene(clean, shapes(200, seed=1), 0, 1, Recipe(), seed=0))
data, poisoned = poison.planted_in(clean), torch.isin(torch.arange(len(clean)), poison.rows)
split = Split.whole(data, (torch.arange(len(data)) < 200) & ~poisoned)
with tempfile.TemporaryDirectory() as scratch:
    after = purify_split(split, load_config("paper-plus"), scratch, seed=0)[0]
sizes = rms(after.data.images.float() - data.images)

figure = Figure((10, 3.7), layout="constrained")
for part, side, title in zip(
    figure.subfigures(1, 2), (poisoned, ~poisoned), ("Poisons", "Clean images"), strict=True
):
    changed = (side & (sizes > 0)).nonzero()[:, 0]
    ranks = torch.linspace(0, len(changed) - 1, EACH).round().long()
    part.suptitle(f"{title} that were changed, from least to most")
    axes = part.subplots(3, EACH, subplot_kw={"xticks": [], "yticks": []})
    for column, row in enumerate(changed[sizes[changed].argsort()][ranks]):
        for line, images in zip(axes, (clean.images, data.images, after.data.images), strict=True):
            line[column].imshow(images[row].permute(1, 2, 0))
        axes[2, column].set_xlabel(f"{sizes[row]:.0f} RMS")
    for line, name in zip(axes, ("original", "supplied", "purified"), strict=True):
        line[0].set_ylabel(name)
figure.savefig(sys.argv[1], dpi=90)
