"""Calls to Ray actors that a type checker can follow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np
import ray
from ray import cloudpickle
from ray.exceptions import RayError, RayTaskError

from mendata_ray.errors import MendataError

A = TypeVar("A")
T = TypeVar("T")
P = ParamSpec("P")


@dataclass(frozen=True)
class Pending(Generic[T]):
    """An answer that is on its way."""

    ref: Any

    def result(self) -> T:
        answer: T = ray.get(self.ref)
        return answer


@dataclass(frozen=True)
class Remote(Generic[A]):
    """An actor of class A."""

    handle: Any

    def call(
        self, method: Callable[Concatenate[A, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> Pending[T]:
        return Pending(getattr(self.handle, method.__name__).remote(*args, **kwargs))


class Parcel(Generic[T]):
    """A large value that most receivers already have. Ray shares an array without copying it."""

    def __init__(self, value: T) -> None:
        self._bytes = np.frombuffer(cloudpickle.dumps(value), np.uint8)

    def opened(self) -> T:
        value: T = cloudpickle.loads(self._bytes.data)
        return value


def sent_once(value: T) -> T:
    """A stand-in for a large argument of many calls. Each call receives the value itself."""
    stand_in: Any = ray.put(value)
    return stand_in


@contextmanager
def plain_errors() -> Iterator[None]:
    """Our own errors as they were raised, out of the wrapping that Ray gives remote ones."""
    try:
        yield
    except RayTaskError as wrapped:
        cause: BaseException = wrapped
        while isinstance(cause, RayTaskError):
            cause = cause.cause
        if isinstance(cause, MendataError | RayError):
            raise cause from None
        raise
