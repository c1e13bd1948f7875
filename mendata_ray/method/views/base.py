"""What every view offers: a frozen map from images to features."""

from abc import abstractmethod
from typing import ClassVar, Literal, Self

from torch import Tensor, nn

from mendata_ray.config import ExtractorConfig

Weights = dict[str, Tensor]
Origin = Literal["none", "configured", "trained"]


class View(nn.Module):
    """`view(*view.condense(images))` has shape (n, features).

    Images are (n, 3, height, width) in grey levels, 0 to 255, as bytes or floats. `condense` is
    the cheap part that depends on the image's size, so that `forward` can take full batches.
    """

    # Where the weights come from: a file or download that the settings name, or the reference.
    weights: ClassVar[Origin] = "none"

    @classmethod
    @abstractmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self: ...

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        return (images,)

    def batch_size(self, image: Tensor) -> int:
        """How many images like this one to take at once."""
        return max(1, 2**17 // (image.numel() // 3))
