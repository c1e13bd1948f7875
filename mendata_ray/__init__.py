"""Find and remove backdoor poison in image training sets. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mendata_ray.errors import InputError, MendataError
from mendata_ray.version import __version__

if TYPE_CHECKING:
    from mendata_ray.api import purify, scan
    from mendata_ray.evaluation.api import evaluate
    from mendata_ray.proof.api import prove
    from mendata_ray.result import Result
    from mendata_ray.tuning.api import tune

__all__ = [
    "InputError",
    "MendataError",
    "Result",
    "__version__",
    "evaluate",
    "prove",
    "purify",
    "scan",
    "tune",
]

# Imported on first use, so that `mendata --help` does not wait for torch.
_HOMES = {
    "purify": "api",
    "scan": "api",
    "prove": "proof.api",
    "Result": "result",
    "evaluate": "evaluation.api",
    "tune": "tuning.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
