"""The paper as one plain process, and a ResNet-18 that records the time spent inside it."""

import io
import os
import time
from pathlib import Path

import numpy as np
import torch
import torchvision
from PIL import Image
from sets import read
from torch.nn import functional as F

from mendata_ray.config import load_config
from mendata_ray.method.critics.neural import neural, train
from mendata_ray.method.population import LocalPopulation
from mendata_ray.method.table import Table


def resnet():
    torch.manual_seed(0)  # the weights make no difference to the time
    network = torchvision.models.resnet18()
    network.fc = torch.nn.Identity()
    return network.eval().requires_grad_(False)


class Timed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.network = resnet()

    def forward(self, images):
        def record():
            with Path(os.environ["KERNEL_LOG"]).open("a") as log:
                print(time.perf_counter() - self.start, file=log)

        self.start = time.perf_counter()
        features = self.network(images)
        record()
        if images.requires_grad:
            features.register_hook(lambda _: setattr(self, "start", time.perf_counter()))
            images.register_hook(lambda _: record())
        return features


def seconds_per_round(folder, rounds):
    """Each round extracts every untrusted image again, so all rounds cost the same."""
    config, network, state = load_config("paper"), resnet(), None
    torch.set_num_threads(2)

    def load(role):
        samples = [sample for shard in sorted(folder.glob(f"{role}/*")) for sample in read(shard)]
        pixels = np.stack([Image.open(io.BytesIO(sample.data)) for sample in samples])
        return torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255

    def f(x):
        return torch.cat(
            [network(F.interpolate(part, 224, mode="bilinear")) for part in x.split(20)]
        )

    x, reference = load("untrusted"), f(load("reference"))
    delta, n, start = torch.zeros_like(x), len(x) + len(reference), time.perf_counter()
    trusted = np.arange(n) < len(reference)
    for round in range(rounds):
        features = f(x + delta)
        table = Table(
            np.arange(n),
            np.arange(n),
            torch.cat([reference, features]).numpy(),
            np.zeros(n, int),
            trusted,
            ~trusted,
            np.full(n, -1),
            1,
        )
        state, _ = train(LocalPopulation(table), state, config.critic, 0, round)
        weights = {name: torch.tensor(value) for name, value in state.items()}
        for top in (
            neural(weights, features).topk(int(config.selection.rho * len(x))).indices.split(20)
        ):
            moving = (x[top] + delta[top]).requires_grad_()
            neural(weights, f(moving)).sum().backward()
            delta[top] = (moving.detach() - config.step.lr * moving.grad).clamp(0, 1) - x[top]
    return (time.perf_counter() - start) / rounds
