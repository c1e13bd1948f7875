"""Poisons exported by poisoning-benchmark, Gradient Matching or Sleeper Agent.

It reads their `benchmark`, `full`, `limited`, `numpy` and `packed` layouts, and is tested on files
made to those, not on the tools' own output.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.config import DataConfig
from mendata_ray.engine.actors.scan import pixels_of
from mendata_ray.errors import InputError
from mendata_ray.evaluation.attacks.base import Attack, Poison, Scene
from mendata_ray.evaluation.attacks.unpickling import PickledImage, load_pickle
from mendata_ray.images.decoding import BadSample

Export = tuple[Tensor, Tensor, Tensor | None]  # rows, their poisoned images, probes


@dataclass(frozen=True, kw_only=True)
class Imported(Attack):
    """The export's indices count the training set in order: load the set that it was made for."""

    path: str  # the export's folder, or a `packed` .pth file
    probes: str | None = None  # a folder of target images, for exports that hold none
    needs_classes = True

    def craft(self, scene: Scene) -> Poison:
        path = Path(self.path)
        try:
            rows, images, probes = self._read(path, scene)
            if self.probes:
                probes = _pictures(sorted(Path(self.probes).rglob("*.png")))
            if probes is None:
                raise ValueError("it holds no target images; name a folder of them in `probes`")
            _check(rows, images, probes, scene)
        except (
            ValueError,
            TypeError,
            IndexError,
            AttributeError,
            RuntimeError,
            OSError,
            BadSample,
        ) as error:
            raise InputError(f"The export {path} cannot be used: {error}.") from None
        changed = (images != scene.train.images[rows]).flatten(1).any(1)
        rows, images = rows[changed], images[changed]
        if len(labels := scene.train.labels[rows].unique()) != 1:
            raise InputError(
                f"The export {path} changes images of {len(labels)} classes, not one. Give --train "
                "the set that it was made for, whole and in the same order."
            )
        return Poison(rows, images, scene.train.labels[rows], probes, int(labels[0]))

    def _read(self, path: Path, scene: Scene) -> Export:
        if path.is_file():
            return _packed(path, scene)
        if (path / "poisons.pickle").exists():
            return _benchmark(path, scene)
        if (path / "poisoned_training_data.npy").exists():
            pixels = np.load(path / "poisoned_training_data.npy", allow_pickle=False)
            return (
                torch.arange(len(pixels)),
                to_bytes(torch.from_numpy(pixels)).permute(0, 3, 1, 2),
                None,
            )
        if files := list(path.glob("train/*/*.png")):
            probes = sorted([*path.glob("targets/*/*.png"), *path.glob("sources/*/*.png")])
            files.sort(key=lambda file: int(file.stem))
            rows = torch.tensor([int(file.stem) for file in files])
            return rows, _pictures(files), _pictures(probes) if probes else None
        raise ValueError("it has no poisons.pickle, poisoned_training_data.npy or train/ folder")


def _pictures(files: list[Path]) -> Tensor:
    return torch.stack([pixels_of(file.read_bytes(), DataConfig()) for file in files])


def _tensor(value: Any) -> Tensor:
    if isinstance(value, PickledImage):
        return torch.from_numpy(value.pixels).permute(2, 0, 1)
    return torch.as_tensor(np.asarray(value))


def _benchmark(folder: Path, scene: Scene) -> Export:
    images = torch.stack([_tensor(image) for image, _ in load_pickle(folder / "poisons.pickle")])
    rows = _tensor(load_pickle(folder / "base_indices.pickle")).long()
    name = "source.pickle" if (folder / "source.pickle").exists() else "target.pickle"
    goal = load_pickle(folder / name)
    goals = [goal] if isinstance(goal[0], PickledImage) else goal
    probes = torch.stack([_tensor(image) for image, *_ in goals])
    if len(goals[0]) == 4:  # a backdoor: the patch is yet to be pasted
        patch, (left, top) = to_bytes(255 * _tensor(goals[0][2])), goals[0][3]
        probes[..., top : top + patch.shape[1], left : left + patch.shape[2]] = patch
    return rows, images, probes


def _packed(file: Path, scene: Scene) -> Export:
    try:
        delta, indices = torch.load(file, map_location="cpu", weights_only=True)
    except Exception:
        raise ValueError("it is not a torch file of two tensors, Δ and indices") from None
    rows = torch.as_tensor(indices).long()
    std = scene.train.images.float().std((0, 2, 3), keepdim=True)  # Δ is in normalised units
    return rows, to_bytes(scene.train.images[rows] + delta * std), None


def _check(rows: Tensor, images: Tensor, probes: Tensor, scene: Scene) -> None:
    if rows.shape != (len(images),) or len(rows.unique()) != len(rows):
        raise ValueError("it does not have one distinct index for each poison")
    if rows.min() < 0 or rows.max() >= len(scene.train):
        raise ValueError(f"its indices reach outside the {len(scene.train):,} training images")
    for part in (images, probes):
        if part.shape[1:] != scene.train.images.shape[1:]:
            raise ValueError(f"its images are {tuple(part.shape[2:])}, unlike the training set's")
