"""A content view of any network, with no knowledge of its kind.

One trial run shows which of its parts are blocks, in the order in which they run.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from mendata_ray.errors import InputError
from mendata_ray.method.views.base import LOOK, NETWORK, Layout
from mendata_ray.method.views.content import SKETCH, ContentView, look
from mendata_ray.method.views.extraction import check_is_steady

SMALL, LARGE = 64, 128  # input sides in pixels: for images that fit in the first, and for the rest
DEPTHS = (0.25, 0.5, 0.75)  # of the blocks that are read, as shares of all blocks
# Wider maps are projected at random. The search costs the square of its width, and each feature
# takes a byte or two for every image of the set.
LOOK_CHANNELS, OUTPUT_CHANNELS = 96, 512
TRIED_SIDES = (32, 64, 224)  # on a module whose size is not known


class Network(ContentView):
    def __init__(
        self, network: nn.Module, sides: tuple[int, int] | None, seed: int | None = None
    ) -> None:
        super().__init__(sides, seed)
        self.network = network.eval().requires_grad_(False)
        trial, blocks = _tried(network, sides)
        places = (max(round(depth * len(blocks)), 1) - 1 for depth in DEPTHS if blocks)
        self.taps = list(dict.fromkeys(blocks[place] for place in places))
        check_is_steady(lambda images: torch.cat(self.run(images), 1), 255 * trial)
        *looks, output = (part.shape[1] for part in self.run(255 * trial))
        start, end = sum(looks), sum(looks) + output
        sketch = slice(end, end + SKETCH)
        self.layout = Layout(
            {LOOK: slice(0, start or end)},
            {NETWORK: slice(sum(looks[:-1]), end)},
            sketch=sketch,
            coarse=(slice(start, end), sketch) if start else (sketch,),
        )

    @staticmethod
    def sides_for(size: int | None, patch: int) -> tuple[int, int]:
        """A transformer needs some 7×7 patches to tell what an image shows."""
        wanted = (max(SMALL, min(7 * patch, 224)), max(LARGE, min(11 * patch, 224)))
        small, large = (max(round((size or side) / patch), 1) * patch for side in wanted)
        return small, large

    def run(self, images: Tensor) -> list[Tensor]:
        found: dict[str, Tensor] = {}
        with ExitStack() as hooks, torch.autocast("cuda", enabled=images.is_cuda):
            for name in self.taps:

                def read(_: Any, __: Any, output: Any, name: str = name) -> None:
                    # At once, since the next layer may overwrite it.
                    found[name] = look(narrowed(_places(_first(output)), LOOK_CHANNELS).float())

                hooks.enter_context(self.network.get_submodule(name).register_forward_hook(read))
            output = self.network((images / 255).contiguous())
        return [*(found[name] for name in self.taps), _content(_first(output))]


def _tried(network: nn.Module, sides: tuple[int, int] | None) -> tuple[Tensor, list[str]]:
    """An input that the network takes, and the names of its blocks."""
    failure = None
    for side in sides[:1] if sides else TRIED_SIDES:
        trial = torch.rand(2, 3, side, side, generator=torch.Generator().manual_seed(0))
        try:
            return trial, _blocks(network, trial)
        except (RuntimeError, ValueError, AssertionError) as error:
            failure = " ".join(str(error).split())[:200].rstrip(".")
    raise InputError(
        f"The network does not take images of {side}×{side} ({failure}). "
        "Set `extractor.size` to the side that it needs."
    )


def _blocks(network: nn.Module, trial: Tensor) -> list[str]:
    """The outermost members of its lists of layers that give a map. Failing those, its layers."""
    ran: dict[str, None] = {}
    with ExitStack() as hooks, torch.no_grad():
        for name, part in list(network.named_modules())[1:]:

            def note(_: Any, __: Any, output: Any, name: str = name) -> None:
                if isinstance(maps := _first(output), Tensor) and _has_places(maps, len(trial)):
                    ran.setdefault(name)

            hooks.enter_context(part.register_forward_hook(note))
        network(trial)
    listed = [name for name in _members(network, "") if name in ran]
    chosen = listed or [
        name for name in ran if not any(other.startswith(f"{name}.") for other in ran)
    ]
    return [name for name in ran if name in chosen]


def _members(module: nn.Module, prefix: str) -> Iterator[str]:
    is_list = isinstance(module, nn.Sequential | nn.ModuleList)
    for name, child in module.named_children():
        # A list of a few large parts, such as a normaliser and a whole network, is looked into.
        is_most = 10 * _size(child) > 9 * _size(module) > 0 and any(child.children())
        if is_list and not is_most:
            yield prefix + name
        else:
            yield from _members(child, f"{prefix}{name}.")


def _size(module: nn.Module) -> int:
    return sum(1 for _ in module.parameters())


def _first(output: Any) -> Any:
    return output[0] if isinstance(output, tuple | list) and output else output


def _has_places(maps: Tensor, images: int) -> bool:
    return maps.ndim in (3, 4) and len(maps) == images and _places(maps).shape[1] > 1


def _places(maps: Tensor) -> Tensor:
    """(n, places, channels), from tokens or from maps with their channels first or last."""
    if maps.ndim == 3:
        return maps.float()
    is_last = maps.shape[1] == maps.shape[2] != maps.shape[3]
    return (maps if is_last else maps.permute(0, 2, 3, 1)).flatten(1, 2).float()


@cache
def _projection(channels: int, most: int) -> Tensor:
    draws = torch.randn(channels, most, generator=torch.Generator().manual_seed(channels))
    return torch.linalg.qr(draws).Q


def narrowed(values: Tensor, most: int) -> Tensor:
    channels = values.shape[-1]
    return values if channels <= most else values @ _projection(channels, most).to(values)


def _content(output: Tensor) -> Tensor:
    """Of tokens, the first often stands for the whole image."""
    if output.ndim == 3:
        output = output[:, 0] + output.mean(1)
    pooled = _places(output).mean(1) if output.ndim == 4 else output.flatten(1)
    return narrowed(pooled.float(), OUTPUT_CHANNELS).float()
