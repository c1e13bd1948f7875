"""A piece's captions as claims. A model that sees images too is shown those that are described.

It is far slower than the views, so it waits until the scan has shown that there are captions.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mendata_ray.config import Config
from mendata_ray.engine.actors.scan import captions_in, pixels_of, scanned_files
from mendata_ray.method.claims.descriptions import Descriptions, in_bytes
from mendata_ray.method.views.aligned import Aligned
from mendata_ray.method.views.extraction import extract
from mendata_ray.models.text import TextModel
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.storage.doorway import Arrays

READ = ("position", "captions", "offset", "size", "digest")  # of a scan
WAITING = 128  # images, once they have the model's size


class CaptionReading:
    def __init__(self, model: TextModel | None, config: Config, device: torch.device) -> None:
        self.config, self.device = config, device
        self.descriptions = Descriptions(model and model.to(device))
        tower = model.tower if model else None
        self.view = Aligned(tower, tower.patch, config.seed or 0) if tower else None

    def claims(self, piece: Piece, scan: Arrays, containers: Containers) -> ndarray:
        claims = self.descriptions.records(captions_in(scan))
        if self.view and len(at := np.flatnonzero(claims["describes"])):
            at = at[scan["offset"][at].argsort()]
            files = scanned_files(containers, piece, scan, at)
            claims["seen"][at] = self.seen(pixels_of(data, self.config.data) for data in files)
        return claims

    def seen(self, images: Iterable[Tensor]) -> ndarray:
        assert self.view is not None
        resized, found = (self.view.resized(image[None]) for image in images), []
        while batch := list(islice(resized, WAITING)):
            found.append(extract(self.view, batch, self.device))
        return in_bytes(torch.cat(found))
