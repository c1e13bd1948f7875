"""Leaving a sample out: the remedy that is always safe."""

from collections.abc import Iterator

from numpy import ndarray

from mendata_ray.method.critics.base import Arrays, Diagnosis
from mendata_ray.method.remedies.base import Edit, Remedy, Workbench


class LeaveOut(Remedy):
    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        yield Edit(at, "quarantined")


class Flag(Remedy):
    """A scan only takes note."""

    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        yield Edit(at, "flagged")
