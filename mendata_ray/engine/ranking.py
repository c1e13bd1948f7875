"""One worker's samples in the order in which a round would select them."""

import numpy as np
from numpy import ndarray

from mendata_ray.engine.holding import Holding
from mendata_ray.method import selection
from mendata_ray.method.critics.base import FLAGGED, Critic, Standing
from mendata_ray.method.table import UNTOUCHED


class Ranking:
    def __init__(self, holding: Holding, critic: Critic) -> None:
        self.holding, self.round, table = holding, holding.round, holding.table
        self.scores, candidates = critic.scores(table), table.eligible
        if critic.weighs_evidence and not any(r.repeatable for r in holding.job.remedies):
            candidates = candidates & (table.touched == UNTOUCHED)
        self.keys = np.where(candidates, selection.keys(self.scores, table.rows), 0)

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

    def counts(self, cutoff: int) -> tuple[dict[int, int], ndarray]:
        """The selected samples by piece, and all samples by (selected or not, class)."""
        table, selected = self.holding.table, self.selected(cutoff)
        by_piece = {piece: int(selected[span].sum()) for piece, span in self.holding.spans.items()}
        cells = np.bincount(selected * table.classes + table.labels, minlength=2 * table.classes)
        return {piece: count for piece, count in by_piece.items() if count}, cells.reshape(2, -1)
