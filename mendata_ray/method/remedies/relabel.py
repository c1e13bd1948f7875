"""A new label for an image whose own is a lie. Its pixels stay as they are."""

from collections.abc import Iterator

from numpy import ndarray

from mendata_ray.method.critics.base import Arrays, Diagnosis
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.base import Edit, Remedy, Workbench


class Relabel(Remedy):
    def suits(self, diagnosis: Diagnosis) -> ndarray:
        return diagnosis.new_label != NO_LABEL

    def edits(
        self, at: ndarray, diagnosis: Diagnosis, bench: Workbench, plan: Arrays
    ) -> Iterator[Edit]:
        yield Edit(at, "relabelled", labels=diagnosis.new_label)
