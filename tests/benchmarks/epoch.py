"""What a user does anyway: `epoch.py SIDE`. Prints the seconds that ResNet-18 trains on an image.

First in float32, then in bfloat16 where the CPU has it. All steps cost the same, so a few stand for
an epoch. Loading and augmenting are left out, which only makes the epoch shorter.
"""

import json
import sys
import time

import torch
from torch.nn import functional as F

from mendata_ray.classifiers.networks import Classifier, has_bfloat16
from mendata_ray.engine.cluster.process import prepare

side = int(sys.argv[1])
batch, steps = (128, 8) if side == 32 else (64, 4)
prepare(2, {})
images = torch.rand(batch, 3, side, side).contiguous(memory_format=torch.channels_last)
classifier = Classifier("resnet18" if side == 32 else "resnet18-imagenet", 10, images)
network = torch.nn.Sequential(classifier.body, classifier.head)
optimiser = torch.optim.SGD(network.parameters(), 0.01, momentum=0.9)
seconds = {}
for kind in ("float32", "bfloat16") if has_bfloat16(images) else ("float32",):
    for step in range(-1, steps):
        if step == 0:  # after one to warm up
            start = time.perf_counter()
        with torch.autocast("cpu", torch.bfloat16, enabled=kind == "bfloat16"):
            loss = F.cross_entropy(network(images), torch.arange(batch) % 10)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    seconds[kind] = (time.perf_counter() - start) / steps / batch
print(json.dumps(seconds))
