"""How well does an image bear out its caption?

Two frozen models know nothing of each other, so the set's own pairs align them, by canonical
correlation. Each pair is judged by an alignment that did not see it. A pair's *fit* is the cosine
of its two sides there. A vague image or caption fits badly too, so *gross* misfits are told by
their likelihood: only clear sides can contradict each other.
Shapes: n pairs, d image features, t text features, k directions.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.claims.descriptions import vectors_of
from mendata_ray.method.claims.recognition import BAR, FOLDS, HEDGE, fold_of
from mendata_ray.method.samples.copies import company
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.whitening import soft_whitener
from mendata_ray.method.views.base import Layout

RANK = 64
FEWEST = 200  # described pairs
RANKS = np.array([0.25, 0.5, 0.65, BAR, 0.8, 0.85, 0.9, 0.95, 0.98])  # among mismatched pairs
SHIFTS = np.linspace(-0.3, 0.6, 46)  # of a word's fits, from the whole set's
GROSS = 0.6  # the share of mismatched pairs that are gross misfits
SUREST = 0.95  # a correlation. Captions made from templates would reach 1


@dataclass(frozen=True)
class Alignment:
    columns: ndarray  # start and stop of the image features that it reads
    image_maps: ndarray  # (FOLDS, d + 1, k); the last row is an offset
    text_maps: ndarray  # (FOLDS, t + 1, k)
    correlations: ndarray  # (FOLDS, k); empty for a model that is aligned already
    gross_bar: ndarray  # ()
    edges: ndarray  # the fits of mismatched pairs, at RANKS
    lies: ndarray  # between those: log P(fit | a false caption) / P(fit | a caption of the set)
    usual: ndarray  # the set's own fits, at evenly spaced ranks

    @classmethod
    def fit(cls, samples: Samples, layout: Layout) -> Self | None:
        """None without a content view, a text model or enough descriptions."""
        columns, samples = layout.aligned or layout.content, samples[samples.said["describes"]]
        if columns is None or len(samples) < FEWEST:
            return None
        images, texts = torch.from_numpy(samples.features[:, columns]), vectors_of(samples.said)
        if layout.aligned:
            pairs, correlations = [(torch.eye(images.shape[1]),) * 2] * FOLDS, torch.zeros(0)
        else:
            folds = torch.from_numpy(fold_of(samples.seeds))
            pairs, correlations = _canonical(images, texts, folds)
        maps = (
            torch.stack([torch.cat([own, -side.mean(0)[None] @ own]) for own in owns]).numpy()
            for side, owns in zip((images, texts), zip(*pairs, strict=True), strict=True)
        )
        learnt = (np.array([columns.start, columns.stop]), *maps, correlations.double().numpy())
        return cls(*learnt, *[np.zeros(0)] * 4)._calibrated(samples)

    def _calibrated(self, samples: Samples) -> Self:
        samples = samples[np.argsort(fold_of(samples.seeds), kind="stable")]
        fits, mismatched = self.fits(samples), replace(samples, claims=np.roll(samples.said, 1))
        by_chance, likelihoods = self.judged(mismatched)
        edges, gross_bar = np.quantile(by_chance, RANKS), np.array(np.quantile(likelihoods, GROSS))
        found = np.bincount(edges.searchsorted(fits), minlength=len(edges) + 1) / len(fits)
        chance = np.diff([0, *RANKS, 1])
        lies = np.minimum.accumulate(np.log(chance / (found + HEDGE * chance)))
        usual = np.quantile(fits, np.linspace(0, 1, 513))
        return replace(self, gross_bar=gross_bar, edges=edges, lies=lies, usual=usual)

    def judged(self, samples: Samples) -> ndarray:
        """(2, n): each pair's fit, and its likelihood, which is compared with `gross_bar`."""
        found, folds = np.zeros((2, len(samples))), fold_of(samples.seeds)
        sides = (samples.features[:, slice(*self.columns)], vectors_of(samples.said).numpy())
        for k in range(FOLDS):
            # Double precision keeps the batch's size from deciding a near tie.
            image, text = (
                torch.from_numpy(side[folds == k].astype(np.float64) @ maps[k, :-1] + maps[k, -1])
                for side, maps in zip(sides, (self.image_maps, self.text_maps), strict=True)
            )
            if len(self.correlations):
                own = torch.from_numpy(self.correlations[k])
                found[:, folds == k] = _fit(image, text, own), _likelihood(image, text, own)
            else:
                found[:, folds == k] = F.cosine_similarity(image, text).numpy()
        return found

    def fits(self, samples: Samples) -> ndarray:
        return self.judged(samples)[0]

    @property
    def bar(self) -> float:
        """Below it a pair is a misfit: a quarter of mismatched pairs fit better."""
        return float(self.edges[RANKS.searchsorted(BAR)])

    @property
    def middle(self) -> float:
        """Above it a pair fits clearly, as the better half of the fitting ones do."""
        return float(np.median([*self.usual[self.usual >= self.bar], self.bar]))

    @property
    def has_power(self) -> bool:
        """Whether the set's pairs fit clearly better than mismatched ones."""
        return bool((self.usual < self.bar).mean() < BAR - 0.15)

    def misfits(self, samples: Samples) -> ndarray:
        return (self.fits(samples) < self.bar) & samples.said["describes"]

    def wrongness(self, samples: Samples) -> ndarray:
        """`lies` for each pair. A caption that is no description says nothing either way."""
        return self.lies[self.edges.searchsorted(self.fits(samples))] * samples.said["describes"]

    def expected_misfits(self, clear: ndarray) -> ndarray:
        """The share of misfits, for honest words of whose fitting pairs these shares fit clearly.

        A word that is hard to see lowers all of its fits, so few are clear and many are misfits.
        False captions add misfits and leave the rest as they were.
        """
        misfits, unclear = (
            np.interp(level + SHIFTS, self.usual, np.linspace(0, 1, len(self.usual)))
            for level in (self.bar, self.middle)
        )
        shares = np.minimum.accumulate((1 - unclear) / (1 - misfits).clip(1e-9))
        return np.interp(clear, shares[::-1], misfits[::-1])


def _fit(image: Tensor, text: Tensor, correlations: Tensor) -> Tensor:
    return F.cosine_similarity(image * correlations, text * correlations)


def _likelihood(image: Tensor, text: Tensor, correlations: Tensor) -> Tensor:
    """log P(both | a pair) / P(both | strangers), for standard normal sides (n, k)."""
    shared = correlations.square()
    each = (correlations * image * text - shared * (image**2 + text**2) / 2) / (1 - shared)
    return (each - (1 - shared).log() / 2).sum(1)


def _canonical(
    images: Tensor, texts: Tensor, folds: Tensor
) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
    """For each fold, the maps (d, k) and (t, k) that the other folds teach, and `correlations`."""
    images, texts = images - images.mean(0), texts - texts.mean(0)
    # Many copies of one picture would teach it their caption. Together they count less than one.
    weights = company(images).float() ** -2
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
        teaching = weights * (_fit(image, text, correlations[folds]) > mismatched.quantile(BAR))
    return [(u / a, v / b) for (u, v), a, b in zip(maps, *scales, strict=True)], correlations


@dataclass(frozen=True)
class CaptionCheck:
    """For the search: these pairs of one word. No group can have taught the alignment much."""

    misfits: Tensor
    lies: Tensor
    teachers: Tensor

    def contradictions(self, members: Tensor, chosen: Tensor) -> tuple[Tensor, ...]:
        return (self.misfits,)

    def wrongness(self, members: Tensor) -> Tensor:
        return self.lies


@dataclass(frozen=True)
class CaptionChecks:
    alignment: Alignment

    def of_class(self, label: int, samples: Samples, half: int) -> CaptionCheck:
        misfits = torch.from_numpy(self.misfits(samples))
        lies = torch.from_numpy(self.alignment.wrongness(samples)).float()
        return CaptionCheck(misfits, lies, (~misfits).float())

    def misfits(self, samples: Samples) -> ndarray:
        return self.alignment.misfits(samples)
