"""timm's names for EfficientNet-Lite0's tensors, and Google's, under which runs store them."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from mendata_ray.method.views.base import Weights
from mendata_ray.method.views.efficientnet import STAGES, Conventions

TIMM_NAMES = ("efficientnet_lite0", "tf_efficientnet_lite0")
WIDTHS = (16, 24, 40, 80, 112, 192, 320)  # of each stage
KERNELS = (3, 3, 5, 3, 5, 5, 3)
_NORM = ("weight", "bias", "running_mean", "running_var")


def _layers() -> Iterator[tuple[tuple[str, str], tuple[str, str], tuple[int, ...]]]:
    """Each convolution and its norm: their names here, their names in timm, and its shape."""
    yield ("_conv_stem", "_bn0"), ("conv_stem", "bn1"), (32, 3, 3, 3)
    places = [(stage, place) for stage, count in enumerate(STAGES) for place in range(count)]
    before = 32
    for number, (stage, place) in enumerate(places):
        inner, width, kernel = before * (6 if number else 1), WIDTHS[stage], KERNELS[stage]
        ours = [("expand_conv", "bn0"), ("depthwise_conv", "bn1"), ("project_conv", "bn2")]
        theirs = [("conv_pw", "bn1"), ("conv_dw", "bn2"), ("conv_pwl", "bn3")]
        shapes = [(inner, before, 1, 1), (inner, 1, kernel, kernel), (width, inner, 1, 1)]
        if not number:  # the first block does not expand
            ours, theirs, shapes = ours[1:], [("conv_dw", "bn1"), ("conv_pw", "bn2")], shapes[1:]
        here, there = f"_blocks.{number}._", f"blocks.{stage}.{place}."
        for own, other, shape in zip(ours, theirs, shapes, strict=True):
            yield (here + own[0], here + own[1]), (there + other[0], there + other[1]), shape
        before = width
    yield ("_conv_head", "_bn1"), ("conv_head", "bn2"), (1280, before, 1, 1)


def _tensors() -> Iterator[tuple[str, str, tuple[int, ...]]]:
    for own, other, shape in _layers():
        yield f"{own[0]}.weight", f"{other[0]}.weight", shape
        yield from ((f"{own[1]}.{part}", f"{other[1]}.{part}", shape[:1]) for part in _NORM)


def timm_shapes() -> dict[str, tuple[int, ...]]:
    """Of the tensors that `from_timm` takes."""
    return {other: shape for _, other, shape in _tensors()}


def from_timm(
    state: Weights, architecture: str, mean: Sequence[float], std: Sequence[float]
) -> dict[str, Tensor]:
    """timm's tensors under the names used here, with their conventions."""
    weights = {own: state[other] for own, other, _ in _tensors()}
    by_tensorflow = torch.tensor(architecture.startswith("tf_"))
    conventions = Conventions(255 * torch.tensor(mean), 255 * torch.tensor(std), by_tensorflow)
    return weights | conventions._asdict()
