"""One layer of the installed network, averaged over space, as Mendata uses its extractor."""

from typing import Self

from torch import Tensor

from mendata_ray.config import ExtractorConfig
from mendata_ray.errors import InputError
from mendata_ray.method.views.base import View, Weights
from mendata_ray.method.views.efficientnet import BLOCKS, Convolution
from mendata_ray.method.views.lite0 import ContentView
from mendata_ray.settings import suggest

HEAD = "head"
LAYERS = [*(f"blocks.{number}" for number in range(BLOCKS)), HEAD]


class InstalledLayer(ContentView):
    layout = View.layout

    def __init__(self, weights: Weights, side: int | None, layer: str) -> None:
        super().__init__(weights, side)
        self.network.blocks = self.network.blocks[: LAYERS.index(layer) + 1]
        self.head = Convolution(weights, "_conv_head", "_bn1") if layer == HEAD else None

    @staticmethod
    def check(layer: str) -> None:
        if layer not in LAYERS:
            raise InputError(
                f"`efficientnet-lite0` has no layer `{layer}`. {suggest(layer, LAYERS)}"
            )

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        return cls(weights, config.size, config.layer or HEAD)

    def forward(self, images: Tensor) -> Tensor:
        *_, maps = self.network(self._resized(images))
        return (maps if self.head is None else self.head(maps)).float().mean((2, 3))
