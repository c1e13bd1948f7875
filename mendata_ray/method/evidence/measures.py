"""The numbers that describe a group. Each rises with the evidence that it is tampering.

No sample has a say in the mark or the judge that scores it. Most numbers are logs of ratios. One
that these views cannot give is left out.

witnesses                its members, with copies counted once
minority                 whether its classmates outnumber it, and so may teach its judges
sharpness, gap           how far out it lies in the spectrum and pixels, and how few lie half-way
enrichment               how many times as common its mark is in this claim as in the others
wrong_labels             how wrong its labels are to a network, and `false_captions` its captions
denied_captions          the same to a model that sees images and captions alike
unrelated_captions       the same, once all that its images and its captions share is taken away
any_judge, every_judge   the same to the harshest judge, and to the mildest
surplus                  the claim's gross misfits, over an ordinary claim's
variety, breadth         how unrelated its pictures are, and how evenly they vary as others do
mixing, foreignness      whether they show several classes, and whether they vary as strangers do
calm                     how little the mark changes what the picture shows
colour_noise, direction  whether the mark is noise, or stripes
periodicity, amplitude   whether it is one wave, and how strong
harshness                whether it is cells, and not the strokes of lettering or an outline
shared_detail, extent    whether its members share fine detail, and over how much of the picture

Shapes: m samples of the claim, d features.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.claims.alignment import Alignment, Direct
from mendata_ray.method.claims.discriminant import Discriminant
from mendata_ray.method.claims.judges import GROSS, SLACK, Hearing
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.whitening import Metric, scatter_of, whitener, widest
from mendata_ray.method.search.growth import Grown
from mendata_ray.method.search.proposals import lookalike_bars
from mendata_ray.method.search.setting import Inquiry
from mendata_ray.method.views import pixels, spectrum
from mendata_ray.method.views.base import PIXELS, SPECTRUM

MEASURED = 320  # samples of each side
WAYS = 16  # principal axes of ordinary images
FEWEST_CLASSMATES = 10  # short of which the strangers stand in for them
Numbers = Iterator[tuple[str, float]]
Judge = Alignment | Discriminant


def _log(ratio: float | Tensor) -> float:
    return math.log(max(float(ratio), 1e-3))


def _variance(rows: Tensor) -> Tensor:
    return (rows - rows.mean(0)).square_().sum(0) / max(len(rows) - 1, 1)


def _alike(units: Tensor) -> Tensor:
    """The mean squared cosine between centred rows."""
    among = (units @ units.T + 1 / max(len(units) - 1, 1)).fill_diagonal_(0)
    return among.square().sum() / max(len(units) * (len(units) - 1), 1)


def _breadth(members: Tensor, usual: Tensor, deviations: Tensor) -> float:
    """How evenly they use the main ways in which `usual` images vary. A mark adds other ways."""
    scales = deviations + deviations.median() + 1e-9
    members, usual = ((x - x.mean(0)) / scales for x in (members, usual))
    along = usual @ (axes := widest(usual[: MEASURED // 2], WAYS))
    z = members @ axes @ whitener(scatter_of(along), len(along))
    return -_log(_alike(F.normalize(z, dim=1)) * z.shape[1])


def _averaged(by_judge: list[tuple[Judge, Numbers]]) -> Numbers:
    """Judges of one kind give their mean, or each further network would raise the highest."""
    found = defaultdict(list)
    for judge, numbers in by_judge:
        kind = type(judge), isinstance(judge, Discriminant) and judge.is_network
        for name, value in numbers:
            found[name, kind].append(value)
    return ((name, fmean(values)) for (name, _), values in found.items())


@dataclass(frozen=True)
class Measuring:
    inquiry: Inquiry
    grown: Grown
    k: int  # which of the grown groups
    witnesses: int

    def numbers(self) -> dict[str, float]:
        """Where several kinds of judge give one number, the highest stands."""
        found = [*self._of_the_mark(), *self._of_the_claim(), *self._of_the_pictures()]
        return dict(sorted([*found, *self._of_the_shift()], key=lambda pair: pair[1]))

    @cached_property
    def members(self) -> Tensor:
        return self.grown.members[:, self.k]

    @cached_property
    def separation(self) -> float:
        return float(self.grown.marks.scores[self.members, self.k].mean())

    @property
    def has_classmates(self) -> bool:
        return int((~self.members).sum()) >= FEWEST_CLASSMATES

    @cached_property
    def enrichment(self) -> float:
        """How many times as common its mark is in this claim as among the strangers."""
        inquiry, marks, at = self.inquiry, self.grown.marks, slice(self.k, self.k + 1)
        strangers = inquiry.along(marks.directions[at], marks.offsets[at])[inquiry.is_stranger]
        if len(strangers) < 2 or self.separation <= 0:
            return 1.0
        boundary = torch.tensor([max(self.separation / 2, 2.0)])
        lookalikes = int((strangers > lookalike_bars(boundary, strangers)).sum())
        share = float((marks.scores[:, self.k] > boundary).float().mean())
        return share * len(strangers) / (lookalikes + 1)

    @cached_property
    def sides(self) -> tuple[Tensor, Tensor, Tensor]:
        """The features of some members, some classmates and some strangers."""
        own, others = (
            torch.from_numpy(x.features) for x in (self.inquiry.samples, self.inquiry.strangers)
        )
        members, classmates = (
            own[x.nonzero()[:MEASURED, 0]] for x in (self.members, ~self.members)
        )
        strangers = (others if len(others) > 1 else own)[:MEASURED]
        return members, classmates if self.has_classmates else strangers, strangers

    def _of_the_mark(self) -> Numbers:
        yield "witnesses", _log(self.witnesses)
        # Beside a few marked images, the honest rest is a group too, and a judge that those few
        # have taught calls its labels wrong.
        yield "minority", _log(((~self.members).sum() / self.members.sum()).clamp(0.02, 1))
        if self.separation <= 0:
            return
        marks, separation = self.grown.marks, self.separation
        by_look = dict(zip(self.inquiry.metrics, marks.by_look[:, self.k].tolist(), strict=True))
        # A network sets any subject apart, so only the other looks count, where there are any.
        plain = [by_look[look] for look in (SPECTRUM, PIXELS) if look in by_look] or [separation]
        yield "sharpness", math.log1p(math.hypot(*plain))
        halfway = (marks.scores[:, self.k] / separation - 0.45).abs() < 0.15
        yield "gap", -_log(halfway.sum() / self.members.sum() + 0.03)
        if self.inquiry.claim != MARGINAL:
            yield "enrichment", _log(self.enrichment)

    def _of_the_claim(self) -> Numbers:
        members, places = self.members, dict[bool, list[float]]()
        by_judge = []
        for (judge, hearing), opinion in zip(self.inquiry.heard, self.grown.opinions, strict=True):
            wrongness = float(opinion.wrongness[members, self.k].mean())
            yield "any_judge", wrongness
            by_judge.append((judge, self._to_one_judge(judge, hearing, wrongness)))
            # From 0, if they bear the claim out as their classmates do, to 1, as strangers do.
            ranks = opinion.ranks[:, self.k]
            usual = float(ranks[~members].mean()) if (~members).any() else 1.0
            place = (usual - float(ranks[members].mean())) / max(usual - 0.5, 0.15)
            places.setdefault(isinstance(judge, Alignment), []).append(place)
        yield from _averaged(by_judge)
        if places:
            yield "every_judge", min(places[max(places)])

    def _to_one_judge(self, judge: Judge, hearing: Hearing, wrongness: float) -> Numbers:
        if isinstance(judge, Direct):
            yield "denied_captions", wrongness
        if isinstance(judge, Alignment):
            yield "false_captions", wrongness
            members = self.inquiry.samples[self.members.numpy()]
            yield "unrelated_captions", judge.unrelatedness(members)
        elif judge.is_strong:
            yield "wrong_labels", wrongness
        if hearing.usual is not None:
            ranks = hearing.opinion(torch.zeros(len(self.members), 1)).ranks
            yield (
                "surplus",
                _log(((ranks < GROSS).float().mean() + SLACK) / (hearing.usual + SLACK)),
            )

    def _of_the_pictures(self) -> Numbers:
        if judges := self.inquiry.setting.discriminants:
            return _averaged([(own, self._in_one_view(own.metric, own)) for own in judges])
        return self._in_one_view(next(iter(self.inquiry.metrics.values())), None)

    def _in_one_view(self, metric: Metric, judge: Discriminant | None) -> Numbers:
        """Poisons are unrelated pictures. Their mark cancels once their mean is taken away."""
        sides = [metric(side.numpy()) for side in self.sides]
        own, *others = (F.normalize(z - z.mean(0), dim=1) for z in sides)
        to_classmates, to_strangers = ((own @ z.T).square().mean() + 1e-12 for z in others)
        yield "variety", -_log(_alike(own) / max(to_classmates, to_strangers))
        members, *usual = (side[:, metric.columns] for side in self.sides)
        yield "breadth", max(_breadth(members, side, usual[1].std(0)) for side in usual)
        if judge is None:
            return
        if judge.is_network or not any(x.is_network for x in self.inquiry.setting.discriminants):
            yield "foreignness", _log(to_strangers / to_classmates)
        yield from self._mixing(judge, *sides[:2])

    def _mixing(self, judge: Discriminant, members: Tensor, classmates: Tensor) -> Numbers:
        """Their variance in what tells the other classes apart, relative to one class's."""
        is_other = torch.from_numpy(judge.control.common != self.inquiry.claim)
        if is_other.sum() < 2 or not judge.control.is_exclusive:
            return
        if not self.has_classmates:
            parts = judge.control.making[:MEASURED].float()
            classmates = judge.z[:MEASURED] - parts @ judge.means
        contrasts = (judge.means[is_other] - judge.means[is_other].mean(0)).T
        own, usual = (
            _variance(z @ contrasts).sum() / (_variance(z).sum() + 1e-12) + 1e-12
            for z in (members, classmates)
        )
        yield "mixing", _log(own / usual)

    def _of_the_shift(self) -> Numbers:
        """What the mark is like."""
        setting = self.inquiry.setting
        looks, sketch = setting.layout.looks, setting.layout.sketch
        if self.separation <= 0:
            return
        if sketch is not None:
            own, *others = (side[:, sketch] for side in self.sides)
            usual = (_variance(others[0]) + _variance(others[1])) / 2 + 1e-4
            by_chance = _variance(own) / len(own)
            shift = min(
                (((own.mean(0) - x.mean(0)) ** 2 - by_chance) / usual).mean() for x in others
            )
            yield "calm", -_log(shift.clamp(min=0).sqrt() + 0.1)
        if SPECTRUM in looks:
            own, classmates, _ = (side[:, looks[SPECTRUM]].mean(0) for side in self.sides)
            yield "colour_noise", _log(spectrum.colour_noise(own - classmates).clamp(min=0) + 0.1)
            if PIXELS in looks:  # these say something only beside a fixed pattern
                yield "harshness", _log(spectrum.harshness(own, classmates).clamp(min=1))
                yield "direction", _log(spectrum.direction(own - classmates).clamp(min=0) + 0.1)
        if PIXELS in looks:
            own, *others = (side[:, looks[PIXELS]] for side in self.sides)
            shifts = torch.stack([own.mean(0) - side.mean(0) for side in others])
            by_chance = _variance(own) / len(own) + _variance(others[0]) / len(others[0])
            peak, floor = pixels.peak_and_floor(shifts.abs().amin(0), setting.seed)
            yield "amplitude", _log(peak + 0.1)
            yield "periodicity", _log(peak / (floor + 0.1))
            detail = pixels.shared_detail(shifts.prod(0) - by_chance, setting.seed)
            yield "shared_detail", _log(detail.clamp(min=0) + 0.004)
            extent = pixels.extent(shifts[0], by_chance, setting.seed)
            yield "extent", _log(extent.clamp(min=0) + 0.01)
