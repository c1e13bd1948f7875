"""What is laid over the rounds' own result: the memory of earlier runs, and a person's review."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from mendata_ray.engine.remembering import Known, dropped_suppliers
from mendata_ray.method.critic import FLAGGED
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.base import FATES, Fate
from mendata_ray.method.samples.table import UNTOUCHED, supplier_id
from mendata_ray.output import memory
from mendata_ray.output.memory import CLASS, KEEP
from mendata_ray.output.review_file import place_of
from mendata_ray.sets.samples.sources import printable

if TYPE_CHECKING:
    from mendata_ray.engine.actors.worker_state import WorkerState

DECIDERS = (None, "earlier run", "review", "supplier")  # the values of `decided_by`
EARLIER_RUN, REVIEW, SUPPLIER = range(1, 4)


class Overruling:
    """Each step has the last word over those before it."""

    def __init__(self, holding: "WorkerState", ids: Sequence[str]) -> None:
        self.holding, self.job, self.ids = holding, holding.job, list(ids)
        self.names = [printable(name) or None for name in holding.classes.names]
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self.is_untrusted = ~holding.table.reference | (not self.job.trusted)

    def apply(self, known: Sequence[Known]) -> None:
        holding, review = self.holding, self.job.config.review
        earlier = list(self._earlier_decisions())
        for row, own in earlier:
            if not own.by_person and not holding.fates[row]:
                self._decide(row, own.decision, EARLIER_RUN)
        for mark in known:
            self._find(mark)
        for row, own in earlier:
            if own.by_person:
                self._decide(row, own.decision, REVIEW)
        rejected = [self.ids.index(name) + 1 for name in review.reject]
        for row in np.flatnonzero(np.isin(holding.findings + holding.suspected, rejected)).tolist():
            self._decide(row, KEEP, REVIEW)
        for piece, span in holding.spans.items() if review.decided else ():
            for row, position in enumerate(holding.stored["position"][span].tolist(), span.start):
                if decision := review.decided.get(place_of(piece, position)):
                    self._decide(row, decision, REVIEW)
        if holding.table.suppliers is not None:
            dropped = [supplier_id(name) for name in dropped_suppliers(self.job)]
            self._leave_out(at := np.isin(holding.table.suppliers, dropped))
            holding.decided_by[at] = SUPPLIER

    def _earlier_decisions(self) -> Iterator[tuple[int, memory.Decision]]:
        if not self.job.config.previous:
            return
        decisions = {own[:2]: own for own in memory.earlier_decisions(self.holding.state)}
        digests, labels = self.holding.stored["digest"], self.holding.table.labels
        wanted = np.array([digest for digest, _ in decisions], np.uint64)
        for row in np.flatnonzero(np.isin(digests, wanted, kind="sort") & self.is_untrusted):
            if own := decisions.get((int(digests[row]), self.names[labels[row]])):
                yield int(row), own

    def _find(self, mark: Known) -> None:
        holding, label = self.holding, mark.group["label"]
        is_open = self.is_untrusted & (holding.findings == 0)
        for at, features in holding.faces(is_open):
            in_its_class = (holding.table.labels[at] == self.numbers.get(label, -1)) | (not label)
            at = at[mark.test.borne(features, in_its_class)]
            # Their labels are not judged, so one that an earlier run has put right may stay.
            self._leave_out(at[holding.fates[at] != FATES.index("relabelled")])
            holding.findings[at], holding.suspected[at] = self.ids.index(mark.id) + 1, 0
            holding.scores[at] = np.maximum(holding.scores[at], FLAGGED)

    def _leave_out(self, at: ndarray | int) -> None:
        fate: Fate = "quarantined" if self.job.mode == "purify" else "flagged"
        self.holding.fates[at], self.holding.new_labels[at] = FATES.index(fate), NO_LABEL

    def _decide(self, row: int, decision: str, decider: int) -> None:
        holding = self.holding
        holding.decided_by[row] = decider
        number = self.numbers.get(decision.removeprefix(CLASS)) if CLASS in decision else None
        if decision == KEEP or number == holding.table.labels[row]:
            holding.suspected[row] = holding.findings[row] or holding.suspected[row]
            holding.fates[row], holding.new_labels[row], holding.findings[row] = 0, NO_LABEL, 0
            holding.first_selected[row] = UNTOUCHED
        elif number is not None and self.job.mode == "purify":
            holding.fates[row], holding.new_labels[row] = FATES.index("relabelled"), number
        else:
            self._leave_out(row)
