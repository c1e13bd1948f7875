"""One worker's samples in the order in which a round would select them."""

from functools import cached_property

import numpy as np
from numpy import ndarray

from mendata_ray.engine import selection
from mendata_ray.engine.actors.worker_state import WorkerState
from mendata_ray.method.critic import FLAGGED, Critic, Standing
from mendata_ray.method.remedies.base import Remedy
from mendata_ray.method.samples.table import UNTOUCHED


class Ranking:
    def __init__(self, holding: WorkerState, critic: Critic) -> None:
        self.holding, self.round, table = holding, holding.round, holding.table
        self.critic = critic
        self.scores, candidates = critic.scores(table), table.eligible.copy()
        if self.round == 0:  # the record wants these, and need not work them out again
            holding.scores = self.scores.copy()
        if critic.gives_verdict and not any(r.repeatable for r in holding.job.remedies):
            candidates = candidates & (table.touched == UNTOUCHED)
        for at in table.chunks(table.reference & ~candidates & (self.scores >= FLAGGED)):
            candidates[at] = critic.is_poisoned_reference(table[at]) & (
                table.touched[at] == UNTOUCHED
            )
        self._sides: dict[tuple[int, type[Remedy]], ndarray] = {}
        self.keys = np.where(candidates, selection.keys(self.scores, table.rows), 0)

    @cached_property
    def cohorts(self) -> tuple[ndarray, int]:
        return self.critic.cohorts(self.holding.table)

    def standing(self) -> Standing:
        table, flagged = self.holding.table, (self.scores >= FLAGGED) & (self.keys > 0)
        return Standing(
            untrusted=int((~table.reference).sum()),
            flagged=int(flagged.sum()),
            treated=int(((table.touched != UNTOUCHED) & ~flagged).sum()),
            energy=float(self.holding.energy.sum(dtype=np.float64)),
        )

    def histogram(self, prefix: int, shift: int) -> selection.Histogram:
        return selection.histogram(self.keys[self.keys > 0], prefix, shift)

    def selected(self, cutoff: int, span: slice = slice(None)) -> ndarray:
        return self.keys[span] >= max(cutoff, 1)

    def counts(self, cutoff: int) -> dict[int, int]:
        """The selected samples of each piece that has any."""
        selected = self.selected(cutoff)
        by_piece = {piece: int(selected[span].sum()) for piece, span in self.holding.spans.items()}
        return {piece: count for piece, count in by_piece.items() if count}

    def sides(self, cutoff: int, remedy: Remedy) -> ndarray:
        """For a survey: 1 if selected on evidence for this remedy, 0 if never selected, else -1."""
        if (key := (cutoff, type(remedy))) in self._sides:
            return self._sides[key]
        table, selected = self.holding.table, self.selected(cutoff)
        sides = np.where(selected | (table.touched != UNTOUCHED), -1, 0)
        for at in table.chunks(selected):
            diagnosis = self.critic.diagnose(table[at])
            sides[at[remedy.suits(diagnosis) & (diagnosis.finding > 0)]] = 1
        return self._sides.setdefault(key, sides)
