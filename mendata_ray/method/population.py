"""All the samples, seen through the tables that hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy import ndarray

from mendata_ray.method.scoring import Arrays
from mendata_ray.method.table import Table


@dataclass(frozen=True)
class Population:
    """`ask(question, *arguments)` calls that method of every table, wherever it lives."""

    ask: Callable[..., list[Any]]

    @classmethod
    def of(cls, *tables: Table) -> Self:
        return cls(lambda question, *args: [getattr(table, question)(*args) for table in tables])

    def _total(self, question: str, *arguments: Any) -> ndarray:
        first, *rest = self.ask(question, *arguments)
        return sum(rest, start=first)

    def counts(self, fresh: bool) -> ndarray:
        return self._total("counts", fresh)

    def class_sums(self) -> ndarray:
        return self._total("class_sums")

    def score_sums(self, critic: Arrays) -> ndarray:
        return self._total("score_sums", critic)

    def members(self, groups: Arrays, shares: ndarray) -> ndarray:
        return self._total("members", groups, shares).round(6)  # the order of a sum must not show

    def sample(self, rates: ndarray, salt: str, fresh: bool) -> Arrays:
        """In row order, which makes the merged sample the same for any number of tables."""
        parts = self.ask("sample", rates, salt, fresh)
        order = np.concatenate([part["rows"] for part in parts]).argsort()
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
