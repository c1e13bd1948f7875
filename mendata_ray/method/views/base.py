"""What every view offers: a frozen map from images to features."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from torch import Tensor, nn

from mendata_ray.config import ExtractorConfig

Weights = dict[str, Tensor]
Origin = Literal["none", "installed", "configured", "trained"]


@dataclass(frozen=True)
class Layout:
    """What each stretch of a view's features is good for."""

    looks: dict[str, slice]  # each is searched for groups by itself
    content: slice | None = None  # says what an image shows
    sketch: slice | None = None  # says so roughly, and noise aimed at `content` does not fool it
    # Bounds of the last stretches, if only recognisers read them: a byte a feature will do.
    coarse: tuple[int, ...] = ()

    def after(self, name: str, width: int) -> "Layout":
        """The layout once a look of this name and width is put in front."""

        def moved(columns: slice) -> slice:
            return slice(columns.start + width, columns.stop + width)

        looks = {name: slice(0, width)} | {k: moved(columns) for k, columns in self.looks.items()}
        content, sketch = (part and moved(part) for part in (self.content, self.sketch))
        return Layout(looks, content, sketch, tuple(bound + width for bound in self.coarse))


class View(nn.Module):
    """`view(*view.condense(images))` has shape (n, features).

    Images are (n, 3, height, width) in grey levels, 0 to 255, as bytes or floats. `condense` is
    the cheap part that depends on the image's size, so that `forward` can take full batches.
    """

    # Where its weights come from: with the product, from the settings, or from the reference.
    weights: ClassVar[Origin] = "none"
    layout: Layout = Layout({"features": slice(None)})

    @classmethod
    @abstractmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self: ...

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        return (images,)

    def batch_size(self, image: Tensor) -> int:
        """How many images like this one to take at once."""
        return max(1, 2**17 // (image.numel() // 3))
