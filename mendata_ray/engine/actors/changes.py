"""What is done to one sample on its way to the output. Where that cannot be done, it goes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mendata_ray.config import Config
from mendata_ray.engine.actors.scan import pixels_of
from mendata_ray.images.decoding import open_image
from mendata_ray.images.encoding import Unfaithful, encode_like
from mendata_ray.images.surplus import alone
from mendata_ray.method.paper.step import finish
from mendata_ray.sets.annotations import unexamined
from mendata_ray.sets.samples.sample import Sample, with_image
from mendata_ray.sets.samples.sources import SourceLayout


@dataclass(frozen=True)
class Change:
    config: Config
    layout: SourceLayout
    has_surplus: bool  # its file holds further pictures
    delta: Tensor | None
    is_on_evidence: bool
    is_of_other_pixels: bool  # it was found as viewers show it, and δ is for its stored pixels
    relabel: Callable[[Sample], Sample] | None

    def applied(self, supplied: Sample) -> tuple[Sample, Tensor | None]:
        """The sample, and how far each value of its image has moved.

        Raises:
            Unfaithful, CannotRelabel: It has to be left out.
        """
        config, moved = self.config, None
        sample = unexamined.without_unwanted(supplied, config.data)
        if self.has_surplus and config.data.frames != "keep":
            sample = with_image(sample, alone(sample.data, config.data.max_pixels), as_png=False)
        if self.delta is not None:
            data, moved = self._retouched(sample, self.delta)
            sample = with_image(sample, data, config.output.lossless) if moved.any() else sample
        sample = unexamined.with_true_copies(sample, self.layout)
        sample = self.relabel(sample) if self.relabel else sample
        return sample if sample == supplied else replace(sample, supplied=supplied), moved

    def _retouched(self, sample: Sample, delta: Tensor) -> tuple[bytes, Tensor]:
        config, limit = self.config, self.config.data.max_pixels
        image = open_image(sample.data, limit)
        if self.is_of_other_pixels and (image.orientation != 1 or image.is_translucent):
            raise Unfaithful("how viewers show it")
        if self.is_on_evidence and unexamined.has_other_pictures(sample):
            raise Unfaithful("its other pictures, which may bear the mark")
        if self.has_surplus and config.data.frames == "keep":
            raise Unfaithful("its other frames")
        before = pixels_of(sample.data, config.data)
        after = finish(before, delta, config.step.beta).permute(1, 2, 0).contiguous().numpy()
        data = encode_like(alone(sample.data, limit), after, limit, config.output.lossless)
        return data, (pixels_of(data, config.data) - before.to(torch.float32)).abs()
