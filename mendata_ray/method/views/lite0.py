"""Views of EfficientNet-Lite0, the network of the runs and configs of format 2."""

from typing import Self

from torch import Tensor

from mendata_ray.config import ExtractorConfig
from mendata_ray.errors import InputError
from mendata_ray.method.views.base import NETWORK, Layout, View, Weights
from mendata_ray.method.views.content import ContentView, look
from mendata_ray.method.views.efficientnet import BLOCKS, Convolution, EfficientNetLite0
from mendata_ray.method.views.joined import Joined
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.settings import suggest

HEAD = "head"
LAYERS = [*(f"blocks.{number}" for number in range(BLOCKS)), HEAD]


class Lite0(ContentView):
    weights = "lite0"
    layout = Layout(
        {"look": slice(0, 512)},
        {NETWORK: slice(288, 832)},
        sketch=slice(832, 916),
        coarse=(slice(512, 832), slice(832, 916)),
    )

    def __init__(self, weights: Weights, side: int | None = None, seed: int | None = None) -> None:
        super().__init__((side, side) if side else (96, 160), seed)
        self.network = EfficientNetLite0(weights)

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        return cls(weights, config.size)

    def run(self, images: Tensor) -> list[Tensor]:
        parts = []
        for number, maps in enumerate(self.network(images)):
            if number in (2, 4, 7, 10):
                parts.append(look(maps.float().permute(0, 2, 3, 1).flatten(1, 2)))
        return [*parts, maps.float().mean((2, 3))]


class SpectrumAndLite0(Joined):
    weights = "lite0"
    layout = Joined.arranged([PatchSpectrum.layout, Lite0.layout])[0]

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        return cls([PatchSpectrum.build(config, weights), Lite0(weights)])


class Lite0Layer(Lite0):
    """One layer, averaged over space, as Mendata uses its extractor."""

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

    def forward(self, images: Tensor, draws: Tensor | None = None) -> Tensor:
        *_, maps = self.network(self.resized(images))
        return (maps if self.head is None else self.head(maps)).float().mean((2, 3))
