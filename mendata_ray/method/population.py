"""All the samples, seen through the tables that hold them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from numpy import ndarray

from mendata_ray.method.table import Samples, Table

P = ParamSpec("P")
T = TypeVar("T")


class Population(ABC):
    @abstractmethod
    def ask(
        self, question: Callable[Concatenate[Table, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> list[T]:
        """`question(table, …)` of every table, wherever it lives."""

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
