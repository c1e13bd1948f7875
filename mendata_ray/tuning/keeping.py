"""Tune pickles its trainable and its file system into the search's folder.

Both would hold credentials. So those stay in the memory of a small actor, and only its name is
pickled.
"""

from functools import cached_property
from typing import Any

import ray
from pyarrow import fs as arrow

_NAMESPACE = "mendata"
_KEEPERS: dict[str, Any] = {}  # an actor ends with its last handle


class _Keeper:
    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled

    def given(self) -> bytes:
        return self.pickled


def keep(name: str, value: Any) -> None:
    """For as long as this process has Ray, or until the name is used again."""
    try:
        ray.kill(ray.get_actor(name, _NAMESPACE))
    except ValueError:
        _KEEPERS.pop(name, None)
    keeper: Any = ray.remote(_Keeper)
    options = {"name": name, "namespace": _NAMESPACE, "num_cpus": 0, "max_restarts": -1}
    _KEEPERS[name] = keeper.options(**options).remote(ray.cloudpickle.dumps(value))


def kept(name: str) -> Any:
    pickled: Any = ray.get(ray.get_actor(name, _NAMESPACE).given.remote())
    return ray.cloudpickle.loads(pickled)


class _Handler(arrow.FSSpecHandler):
    def __init__(self, name: str) -> None:
        self.name = name

    @cached_property
    def fs(self) -> Any:
        return kept(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Handler, (self.name,)


def kept_file_system(name: str, system: Any) -> arrow.FileSystem:
    keep(name, system)
    return arrow.PyFileSystem(_Handler(name))
