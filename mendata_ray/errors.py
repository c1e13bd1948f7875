"""Failures that a message can explain, so that the command line prints no traceback."""

from importlib.util import find_spec

from mendata_ray.redaction import redact


class MendataError(Exception):
    """The run could not finish. The command exits with status 1."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class InputError(MendataError):
    """The data or the settings are at fault; the message says how to fix them. Status 2."""


def require(extra: str, *modules: str) -> None:
    """Say which extra to install, before any work is done."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise InputError(
            f"This needs {' and '.join(missing)}. Install the `{extra}` extra: "
            f'pip install ".[{extra}]" in the checkout.'
        )
