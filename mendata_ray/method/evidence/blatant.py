"""A group too striking to need numbers. This is a rule of thumb, with no bound on its error.

Honest images form groups that are far out, or peculiar to one class, but seldom both. Where they
do, they are mostly pictures of one thing, such as frames of a video. Poisons are unrelated pictures
that have only their mark in common.
"""

from functools import cached_property

from mendata_ray.method.evidence.base import Candidate, Evidence, Test
from mendata_ray.method.evidence.contradicted import MIXED
from mendata_ray.method.evidence.enriched import (
    IN_TEXTURE,
    could_be_a_mark,
    is_whole_class,
    usual_enrichment,
)
from mendata_ray.method.records import MARGINAL, SPECTRUM

SEPARATION, ENRICHMENT = 10.0, 15.0
MANY_CLASSES = 50  # beyond this, some honest group passes by chance, so the enrichment must grow
WRONG_LABELS = 0.5  # a `fit` below this
FEW, STRONG = 10, 15.0  # under true labels it takes this many, and in content this separation
NOTABLE = 7.0  # the separation from which a peculiar group is worth a person's look
FRAMES = 0.02  # the share of near-duplicates from which a set may be made of videos


class BlatantTest(Test):
    finds = "clear_mark"

    def judge(self) -> list[Evidence]:
        return [
            Evidence(
                "blatant"
                if self._is_blatant(g)
                else "suspicious"
                if self._is_notable(g)
                else "none"
            )
            for g in self.groups
        ]

    def smallest(self) -> int | None:
        return None  # most marks are not this strong, so no run should promise it

    def _is_blatant(self, group: Candidate) -> bool:
        if group.separation < SEPARATION or group.enrichment < self._bar or not group.has_look:
            return False
        if group.fit is not None and group.fit < WRONG_LABELS:
            return not group.is_alike
        if not could_be_a_mark(group) or self._is_made_of_videos:
            return False
        if group.fit is None:  # the labels may be wrong, and then a handful is enough
            return True
        strong = group.look == SPECTRUM or group.separation >= STRONG
        return strong and group.portrait.members >= FEW

    def _is_notable(self, group: Candidate) -> bool:
        if not group.has_look or group.is_alike or group.portrait.members < FEW:
            return False
        if self.context.comparable and 2 * group.reference > group.expected >= 2:
            return False  # the reference has its like
        if group.label == MARGINAL:  # with no labels to read, sharpness is all there is to go by
            return group.fit is None and group.separation >= SEPARATION
        if group.separation < NOTABLE or group.enrichment < 2 * ENRICHMENT:
            return False
        mixed = (group.portrait.mixing or 0) >= MIXED
        if is_whole_class(group) and group.portrait.mixing is not None and not mixed:
            return False  # they all show one thing, so the look is the class's own
        return not self._is_made_of_videos and (
            could_be_a_mark(group) or mixed or group.look == SPECTRUM
        )

    @cached_property
    def _bar(self) -> float:
        return ENRICHMENT * max(1.0, self.context.classes / MANY_CLASSES) ** 0.5

    @cached_property
    def _is_made_of_videos(self) -> bool:
        usual = max(usual_enrichment(self.groups).values(), default=0)
        return usual > IN_TEXTURE and self.context.copies >= FRAMES
