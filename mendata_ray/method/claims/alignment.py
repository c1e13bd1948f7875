"""How well does an image bear out its caption?

A pair's *fit* is the cosine of its two sides in one space, and is read against the fits of
mismatched pairs. A model such as SigLIP has that space. Two frozen models that know nothing of each
other are given one by the set's own pairs, and each pair is judged where it had no say.
Shapes: n pairs, d image features, t text features, k directions.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.claims.descriptions import vectors_of
from mendata_ray.method.claims.judges import GROSS, HEDGE, MISFIT, SLACK, Opinion, Unmoved
from mendata_ray.method.samples.copies import near_duplicate_counts
from mendata_ray.method.samples.table import Samples, uniform
from mendata_ray.method.samples.whitening import soft_whitener

RANK, FOLDS = 64, 4
FEWEST = 200  # described pairs
RANKS = np.array([0.1, 0.25, GROSS, 0.65, MISFIT, 0.8, 0.85, 0.9, 0.95, 0.98])  # if mismatched
SUREST = 0.95  # a correlation. Captions made from templates would reach 1
RIVALS = (1, 2, 4, 8, 16, 32)  # false captions, the best of which a pair may be held against
CROSSED = 1024  # pairs, of which each image is tried with each caption


@dataclass(frozen=True)
class Alignment(ABC):
    """A judge of whole captions. It is its own stored rule."""

    edges: ndarray  # the fits of mismatched pairs, at RANKS
    lies: ndarray  # between those: log P(fit | a false caption) / P(fit | a caption of the set)
    shares: ndarray  # of the set's own pairs that lie below each edge

    @abstractmethod
    def fits(self, samples: Samples, centred: bool = False) -> ndarray:
        """`centred` takes away whatever these images, and these captions, have in common."""

    def _calibrated(self, fits: ndarray, mismatched: ndarray, ranks: ndarray) -> Self | None:
        """None if the set's pairs fit little better than mismatched ones."""
        edges, chance = np.quantile(mismatched, ranks), np.diff([0, *ranks, 1])
        found = np.bincount(edges.searchsorted(fits), minlength=len(edges) + 1) / len(fits)
        lies = np.minimum.accumulate(np.log(chance / (found + HEDGE * chance)))
        judge = replace(self, edges=edges, lies=lies, shares=found.cumsum())
        return judge if judge.shares[RANKS.searchsorted(MISFIT)] < MISFIT - 0.15 else None

    def ranks(self, samples: Samples) -> ndarray:
        """A caption that is no description says nothing either way."""
        middles = (np.append(0, RANKS) + np.append(RANKS, 1)) / 2
        return np.where(samples.said["describes"], middles[self._steps(samples)], 1)

    def wrongness(self, samples: Samples) -> ndarray:
        return self.lies[self._steps(samples)] * samples.said["describes"]

    def unrelatedness(self, members: Samples) -> float:
        """Their wrongness beyond what they share. A mark may have taught this judge their word."""
        steps = self._steps(members, centred=True)
        return float((self.lies[steps] * members.said["describes"]).mean())

    def _steps(self, samples: Samples, centred: bool = False) -> ndarray:
        return self.edges.searchsorted(self.fits(samples, centred))

    @property
    def usual(self) -> float:
        return float(self.shares[RANKS.searchsorted(GROSS)])

    def hear(self, claim: int, samples: Samples) -> Unmoved:
        found = (torch.from_numpy(own(samples)).float() for own in (self.wrongness, self.ranks))
        return Unmoved(Opinion(*found), self, self.usual)


UNCALIBRATED = (np.zeros(0),) * 3


@dataclass(frozen=True)
class Direct(Alignment):
    """By a model that was trained to match images and captions."""

    centres: ndarray  # (2, k): the mean image, and the mean caption
    caught: float = GROSS  # the share of false captions that are gross misfits

    @classmethod
    def fit(cls, samples: Samples) -> Self | None:
        if len(samples := samples[samples.said["describes"]]) < FEWEST:
            return None
        judge = cls(*UNCALIBRATED, _sides(samples).mean(1).numpy())
        fits, (images, texts) = judge.fits(samples), judge._units(samples[:CROSSED], False)
        mismatched = (images @ texts.T)[~torch.eye(len(images), dtype=torch.bool)].numpy()

        def power(rivals: int) -> float:
            """What a false caption adds, on average, to the surprise at a word's gross misfits."""
            caught = GROSS ** (1 / rivals)
            usual = np.mean(fits < np.quantile(mismatched, caught))
            return float(caught * np.log(caught / (usual + SLACK)))

        # True pairs may beat nearly every mismatched one. Then more can be asked of them, and
        # nearly all false captions are gross misfits, where otherwise only half would be.
        root = 1 / max(RIVALS, key=power)
        return replace(judge, caught=GROSS**root)._calibrated(fits, mismatched, RANKS**root)

    def _units(self, samples: Samples, centred: bool) -> Tensor:
        sides = _sides(samples)
        centres = sides.mean(1) if centred else torch.tensor(self.centres)
        return F.normalize(sides - centres[:, None], dim=2)

    def fits(self, samples: Samples, centred: bool = False) -> ndarray:
        return self._units(samples, centred).prod(0).sum(1).numpy()


def _sides(samples: Samples) -> Tensor:
    return torch.stack([vectors_of(samples.said, side) for side in ("seen", "vector")]).double()


@dataclass(frozen=True)
class Canonical(Alignment):
    """By canonical correlation between a content view and the text model."""

    columns: ndarray  # start and stop of the image features that it reads
    image_maps: ndarray  # (FOLDS, d + 1, k); the last row is an offset
    text_maps: ndarray  # (FOLDS, t + 1, k)

    @classmethod
    def fit(cls, samples: Samples, columns: slice) -> Self | None:
        if len(samples := samples[samples.said["describes"]]) < FEWEST:
            return None
        images, texts = torch.from_numpy(samples.features[:, columns]), vectors_of(samples.said)
        pairs = _canonical(images, texts, torch.from_numpy(_folds(samples)))
        maps = (
            torch.stack([torch.cat([own, -side.mean(0)[None] @ own]) for own in owns]).numpy()
            for side, owns in zip((images, texts), zip(*pairs, strict=True), strict=True)
        )
        judge = cls(*UNCALIBRATED, np.array([columns.start, columns.stop]), *maps)
        samples = samples[np.argsort(_folds(samples), kind="stable")]
        mismatched = replace(samples, claims=np.roll(samples.said, 1))
        return judge._calibrated(judge.fits(samples), judge.fits(mismatched), RANKS)

    def fits(self, samples: Samples, centred: bool = False) -> ndarray:
        found, folds = np.zeros(len(samples)), _folds(samples)
        sides = (samples.features[:, slice(*self.columns)], vectors_of(samples.said).numpy())
        for k in range(FOLDS):
            # Double precision keeps the batch's size from deciding a near tie.
            image, text = (
                torch.from_numpy(side[folds == k].astype(np.float64) @ maps[k, :-1])
                + torch.from_numpy(-side.mean(0) @ maps[k, :-1] if centred else maps[k, -1])
                for side, maps in zip(sides, (self.image_maps, self.text_maps), strict=True)
            )
            found[folds == k] = F.cosine_similarity(image, text).numpy()
        return found


def _folds(samples: Samples) -> ndarray:
    return (uniform(samples.seeds, "fold") * FOLDS).astype(np.int64)


def _fit(image: Tensor, text: Tensor, correlations: Tensor) -> Tensor:
    return F.cosine_similarity(image * correlations, text * correlations)


def _canonical(images: Tensor, texts: Tensor, folds: Tensor) -> list[tuple[Tensor, ...]]:
    """For each fold, the maps (d, k) and (t, k) that the other folds teach."""
    images, texts = images - images.mean(0), texts - texts.mean(0)
    # Many copies of one picture would teach it their caption. Together they count less than one.
    weights = near_duplicate_counts(images).float() ** -2
    whiten = [soft_whitener(side) for side in (images, texts)]
    x, y, teaching = images @ whiten[0], texts @ whiten[1], weights
    for _ in range(3):  # again without the misfits, lest a mark teach it to accept its captions
        parts = [(x * teaching[:, None])[folds == k].T @ y[folds == k] for k in range(FOLDS)]
        maps, sides = [], torch.zeros(2, len(x), min(RANK, *parts[0].shape))
        for k, own in enumerate(parts):
            u, _, v = torch.linalg.svd(sum(parts, -own), full_matrices=False)
            u, v = u[:, :RANK], v.T[:, :RANK]
            sides[:, folds == k] = torch.stack([x[folds == k] @ u, y[folds == k] @ v])
            maps.append((whiten[0] @ u, whiten[1] @ v))
        # The pairs that taught a map overstate it, so its worth is read off the other folds' maps.
        others = (folds != torch.arange(FOLDS)[:, None]) * weights
        others /= others.sum(1, keepdim=True)
        scales = (others @ sides.square()).sqrt().clamp(min=1e-6)
        correlations = (others @ sides.prod(0) / scales.prod(0)).clamp(0, SUREST)
        image, text = sides / scales[:, folds]
        order = folds.argsort(stable=True)  # each fold's directions are its own
        mismatched = _fit(image[order], text[order.roll(1)], correlations[folds[order]])
        teaching = weights * (_fit(image, text, correlations[folds]) > mismatched.quantile(MISFIT))
    gains = correlations / scales
    return [(u * a, v * b) for (u, v), a, b in zip(maps, *gains, strict=True)]
