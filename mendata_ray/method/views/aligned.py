"""The image tower of a model such as CLIP, whose vectors can be compared with captions' as is."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.method.views.content import ContentView
from mendata_ray.method.views.shake import shaken


class Aligned(ContentView):
    def __init__(self, tower: nn.Module, side: int, seed: int) -> None:
        super().__init__((side, side), seed)
        self.tower = tower.eval().requires_grad_(False)

    def run(self, images: Tensor) -> list[Tensor]:
        with torch.autocast("cuda", enabled=images.is_cuda):
            return [F.normalize(self.tower(images / 255).float(), dim=1)]

    def forward(self, images: Tensor, draws: Tensor | None = None) -> Tensor:
        images = self.resized(images).float()
        return self.run(images if draws is None else shaken(images, draws))[0]
