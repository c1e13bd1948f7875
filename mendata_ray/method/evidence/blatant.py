"""A group too striking to need confirming. This is a rule of thumb, with no bound on its error.

Honest images form groups that are far out, or peculiar to one class, but seldom both. Where they
do, they are mostly pictures of one thing, such as frames of a video. Poisons are unrelated pictures
that have only their mark in common.
"""

from functools import cached_property

from mendata_ray.method.evidence.base import Candidate, Evidence, Test

SEPARATION, ENRICHMENT = 10.0, 15.0
ALIKE, MIXED = 0.65, 1.3  # the variety of pictures of one thing, and of several classes
WRONG_LABELS = 0.5  # a `fit` below this
# Under true labels an attack needs numbers or a strong mark, and an odd style has neither.
MANY, FEW, STRONG = 50, 10, 15.0
COMMON = 3  # classes with striking honest groups, from which such groups are normal in this set
# A reference vouches for a group if chance would give it so few members more often than this.
VOUCHED, VOUCHED_UNDER_TRUE_LABELS = 0.1, 0.01


class BlatantTest(Test):
    def judge(self, group: Candidate, allowance: float, significance: float) -> Evidence:
        if not _is_striking(group) or _is_alike(group):
            return Evidence("none")
        if self._is_vouched_for(group):
            return Evidence("shared")
        weighty = group.size >= MANY or (group.size >= FEW and group.separation >= STRONG)
        # Without a content view the labels may be wrong, and then a handful is enough.
        suspect = (weighty or group.fit is None) and not self._striking_groups_are_common
        return Evidence("blatant" if suspect or _has_wrong_labels(group) else "none")

    def _is_vouched_for(self, group: Candidate) -> bool:
        if not self.context.trusted or not group.reference:
            return False
        believed = group.fit is not None and not _has_wrong_labels(group)
        return self.context.chance_of_so_few(group) > (
            VOUCHED_UNDER_TRUE_LABELS if believed else VOUCHED
        )

    @cached_property
    def _striking_groups_are_common(self) -> bool:
        striking = filter(_is_striking, self.groups)
        return len({g.label for g in striking if _is_alike(g) or self._is_vouched_for(g)}) >= COMMON


def _is_striking(group: Candidate) -> bool:
    return group.separation >= SEPARATION and group.enrichment >= ENRICHMENT


def _is_alike(group: Candidate) -> bool:
    return group.variety is not None and group.variety < ALIKE


def _has_wrong_labels(group: Candidate) -> bool:
    return (group.fit is not None and group.fit < WRONG_LABELS) or (group.variety or 0) > MIXED
