"""One worker's samples in the order in which a round would select them."""

import numpy as np
from numpy import ndarray

from mendata_ray.data.storage import Arrays
from mendata_ray.engine.holding import Holding
from mendata_ray.method import selection
from mendata_ray.method.scoring import FLAGGED, is_neural
from mendata_ray.method.table import UNTOUCHED


class Ranking:
    def __init__(self, holding: Holding, critic: Arrays) -> None:
        self.holding, self.round, table = holding, holding.round, holding.table
        self.scores, candidates = table.scores(critic), table.eligible
        if not is_neural(critic) and holding.job.config.step.kind == "filter":
            candidates = candidates & (table.touched == UNTOUCHED)  # twice would only lose detail
        self.keys = np.where(candidates, selection.keys(self.scores, table.rows), 0)

    def standing(self) -> dict[str, float]:
        """Samples flagged now, others selected before, and Σ‖δ‖²."""
        flagged = (self.scores >= FLAGGED) & (self.keys > 0)
        return {
            "flagged": int(flagged.sum()),
            "spent": int(((self.holding.table.touched != UNTOUCHED) & ~flagged).sum()),
            "energy": float(self.holding.energy.sum(dtype=np.float64)),
        }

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
