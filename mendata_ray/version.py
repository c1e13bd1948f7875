"""The version, the format, and an id of the build for stored results to be keyed by."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

__version__ = "0.4.0"
FORMAT = 4  # of settings, and of all that a command stores


def build_id() -> str:
    """Changes with anything that could change a result: this code, or the libraries under it."""
    return hashlib.sha256(f"{__version__} {_contents()}".encode()).hexdigest()[:16]


@cache
def _contents() -> str:
    root, checksum = Path(__file__).parent, hashlib.sha256()
    for path in sorted([*root.rglob("*.py"), *root.rglob("*.yaml")]):
        checksum.update(path.read_bytes())
    return " ".join([checksum.hexdigest(), *map(metadata.version, ("torch", "pillow"))])
