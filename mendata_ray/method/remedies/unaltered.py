"""The remedies that change no pixels. To leave a sample out is the one that is always safe."""

from collections.abc import Iterator

from numpy import ndarray

from mendata_ray.method.critic import Arrays, Diagnosis
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.base import Edit, Remedy, Workbench


class Relabel(Remedy):
    def suits(self, diagnosis: Diagnosis) -> ndarray:
        return diagnosis.new_label != NO_LABEL

    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        yield Edit(at, "relabelled", labels=diagnosis.new_label)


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
