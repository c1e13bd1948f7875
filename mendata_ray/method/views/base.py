"""What every view offers: a frozen map from images to features."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal, Self

from torch import Tensor, nn

from mendata_ray.config import ExtractorConfig

Weights = dict[str, Tensor]
Origin = Literal["none", "configured", "trained"]
# The names of the looks and contents that have no weights, and of a network's content and look.
SPECTRUM, PIXELS, PATCHES, NETWORK, LOOK = "spectrum", "pixels", "patches", "network", "look"


def scale_and_bias(weights: Weights, norm: str, epsilon: float) -> tuple[Tensor, Tensor]:
    """What a frozen batch norm does to each channel, so that a convolution can do it instead."""
    scale = weights[f"{norm}.weight"] / (weights[f"{norm}.running_var"] + epsilon).sqrt()
    return scale, weights[f"{norm}.bias"] - scale * weights[f"{norm}.running_mean"]


@dataclass(frozen=True)
class Layout:
    """What each stretch of a view's features is good for."""

    looks: dict[str, slice]  # each is searched for groups by itself
    contents: dict[str, slice] = field(default_factory=dict)  # each says what an image shows
    sketch: slice | None = None  # coarse colours and edges, which the frames of a video share
    coarse: tuple[slice, ...] = ()  # stretches for which a byte a feature will do
    palette: slice | None = None  # what turned, flipped and cropped copies share

    @property
    def networks(self) -> list[slice]:
        """The contents that come from a trained network."""
        return [columns for name, columns in self.contents.items() if name.startswith(NETWORK)]


class View(nn.Module):
    """`view(*view.condense(images))` has shape (n, features).

    Images are (n, 3, height, width) in grey levels, 0 to 255, as bytes or floats. `condense` is
    the cheap part that depends on the image's size, so that `forward` can take full batches.
    """

    # For one that workers build by its name: where its weights come from.
    weights: ClassVar[Origin] = "none"
    layout: Layout = Layout({"features": slice(None)})

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        return cls()

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        return (images,)

    def batch_size(self, image: Tensor) -> int:
        """How many images like this one to take at once."""
        return max(1, 2**17 // (image.numel() // 3))
