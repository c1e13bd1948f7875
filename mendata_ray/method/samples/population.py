"""All the samples, seen through the tables that hold them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Concatenate, ParamSpec, TypeVar

from numpy import ndarray

from mendata_ray.method.samples.table import Samples, Table

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")


class Population(ABC):
    @abstractmethod
    def ask(
        self, question: Callable[Concatenate[Table, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> list[T]:
        """`question(table, …)` of every table, wherever it lives."""

    def share_out(self, work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        """`work(item)` for each, in order, on whatever cores there are."""
        return list(map(work, items))

    def total(
        self, question: Callable[Concatenate[Table, P], ndarray], *args: P.args, **kwargs: P.kwargs
    ) -> ndarray:
        first, *rest = self.ask(question, *args, **kwargs)
        return sum(rest, start=first)

    def counts(self, fresh: bool) -> ndarray:
        return self.total(Table.counts, fresh)

    def sample(self, rates: ndarray, salt: str, fresh: bool) -> Samples:
        return Samples.merged(self.ask(Table.sample, rates, salt, fresh))


class LocalPopulation(Population):
    """Tables in this process, for running the method without Ray."""

    def __init__(self, *tables: Table) -> None:
        self.tables = tables

    def ask(
        self, question: Callable[Concatenate[Table, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> list[T]:
        return [question(table, *args, **kwargs) for table in self.tables]
