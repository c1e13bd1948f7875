"""A critic as named arrays. Only the kinds of record that are listed can be read back."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from mendata_ray.method.critic import Arrays


def to_arrays(value: Any, name: str = "critic") -> Arrays:
    """`value` is a dataclass or a list of such things, an array, a number or None."""
    if is_dataclass(value):
        kind, parts = type(value).__name__, {x.name: getattr(value, x.name) for x in fields(value)}
    elif isinstance(value, list):
        kind, parts = str(len(value)), {str(place): own for place, own in enumerate(value)}
    else:
        return {} if value is None else {name: np.asarray(value)}
    found = {f"{name}.kind": np.frombuffer(kind.encode(), np.uint8)}
    for key, part in parts.items():
        found |= to_arrays(part, f"{name}.{key}")
    return found


def from_arrays(arrays: Arrays, kinds: Iterable[type], name: str = "critic") -> Any:
    if name in arrays:
        return arrays[name] if arrays[name].ndim else arrays[name].item()
    if f"{name}.kind" not in arrays:
        return None
    if (stored := arrays[f"{name}.kind"].tobytes().decode()).isdigit():
        return [from_arrays(arrays, kinds, f"{name}.{place}") for place in range(int(stored))]
    (kind,) = (own for own in kinds if own.__name__ == stored)
    return kind(*(from_arrays(arrays, kinds, f"{name}.{own.name}") for own in fields(kind)))
