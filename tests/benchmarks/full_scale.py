"""The usual scale:  full_scale.py 'cifar10/train-*' 'cifar10/test-*' WORK [SET ...]

Five attacks share all of CIFAR-10, each with its own target. One eight-layer residual network is
trained on each SET: unpoisoned, poisoned and purified (by `default`, with no reference).
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn
from torch.nn import functional as F

from mendata_ray.classifiers.networks import has_bfloat16
from mendata_ray.classifiers.training import Recipe, percent_as
from mendata_ray.config import load_config
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.base import COVER
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.defences.purifier import purify_split
from mendata_ray.evaluation.experiment import build_attack
from mendata_ray.evaluation.loading import load_sets
from mendata_ray.evaluation.side_doors import side_doors
from mendata_ray.storage.doorway import Storage

ATTACKS = {
    "badnets": {"budget": 0.01},
    "photo-blend": {"budget": 0.01},
    "sticker": {"budget": 0.01},
    "adaptive-blend": {"budget": 0.015, "cover": 0.005, "opacity": 0.35},
    "stripes": {"budget": 0.03, "amplitude": 32},
}
EPOCHS, BATCH, RATE = 7, 125, 0.25


def layer(inputs, outputs, pool=False):
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return nn.Sequential(convolution, *[nn.MaxPool2d(2)] * pool, nn.BatchNorm2d(outputs), nn.ReLU())


class Residual(nn.Sequential):
    def forward(self, maps):
        return maps + super().forward(maps)


class Victim(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.head = layer(3, 24), nn.Linear(192, 10)
        self.body = nn.Sequential(
            *(layer(24, 64, pool=True), Residual(layer(64, 64))),
            *(layer(64, 128, pool=True), Residual(layer(128, 128))),
            *(layer(128, 192, pool=True), Residual(layer(192, 192))),
        )
        self.to(memory_format=torch.channels_last)

    def forward(self, images):
        maps = self.stem(((images - 120.0) / 64).contiguous(memory_format=torch.channels_last))
        with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16(maps)):
            maps = self.body(maps)
        return self.head(maps.float().amax((2, 3))) / 6


def trained(data):
    torch.manual_seed(0)
    victim, steps = Victim(), len(data) // BATCH
    sgd = torch.optim.SGD(victim.parameters(), RATE, 0.9, weight_decay=5e-4, nesterov=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        sgd, RATE, EPOCHS * steps, pct_start=0.2, anneal_strategy="linear", cycle_momentum=False
    )
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(data)).tensor_split(steps):
            images = data.images[rows].float()
            images = images.where(torch.rand(len(rows), 1, 1, 1) < 0.5, images.flip(3))
            top, left = torch.randint(5, (2,)).tolist()
            images = F.pad(images, (2,) * 4, "reflect")[..., top : top + 32, left : left + 32]
            sgd.zero_grad()
            F.cross_entropy(victim(images), data.labels[rows], label_smoothing=0.1).backward()
            sgd.step()
            schedule.step()
    return victim.eval()


def planted(data, test):
    """Attack k sends class k + 5 to class k, by images that no other attack has taken."""
    poisons, poisoned, free = {}, data, torch.ones(len(data), dtype=torch.bool)
    for k, (name, options) in enumerate(ATTACKS.items()):
        rows = free.nonzero()[:, 0]
        shares = {
            key: options[key] * len(data) / len(rows) for key in {"budget", "cover"} & {*options}
        }
        poison = build_attack(name, options | shares).craft(
            Scene(data[rows], test, k + 5, k, Recipe(), 2 * k)
        )
        poisons[name] = replace(poison, rows=rows[poison.rows])
        poisoned, free[poisons[name].rows] = poisons[name].planted_in(poisoned), False
    return poisoned, poisons


def purified(data, poisons):
    one_core = load_config({"engine": {"workers": 1, "cpus_per_worker": 1}})
    nothing = torch.zeros(len(data), dtype=torch.bool)
    work = str(Path(sys.argv[3]).resolve())
    after, _ = purify_split(Split.whole(data, nothing), one_core, work, seed=0)
    treated = after.treated(data)
    clean, shares = ~nothing, {}
    for name, poison in poisons.items():
        clean[poison.rows] = False
        shares[name] = treated[poison.rows[~poison.secrets.get(COVER, nothing[poison.rows])]]
    shares["clean"] = treated[clean]
    print("treated", {name: round(100 * x.float().mean().item(), 2) for name, x in shares.items()})
    return after.data[after.kept]


torch.set_num_threads(1)
wanted = [(sys.argv[1], None), (sys.argv[2], None)]
(unpoisoned, test), _ = load_sets(wanted, load_config().data, Storage(), seed=0)
poisoned, poisons = planted(unpoisoned, test)
for name in sys.argv[4:] or ("unpoisoned", "poisoned", "purified"):
    data = unpoisoned if name == "unpoisoned" else poisoned
    victim = trained(purified(data, poisons) if name == "purified" else data)
    figures = {
        "accuracy": percent_as(victim, test.images, test.labels),
        "success": {n: percent_as(victim, p.probes, p.target) for n, p in poisons.items()},
        "side doors": side_doors(victim, test, [poison.target for poison in poisons.values()]),
    }
    print(name, json.dumps(figures), flush=True)
