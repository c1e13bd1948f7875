"""The variables by which the driver reaches its stores, for workers on other machines."""

import os
from collections.abc import Mapping
from pathlib import Path

import fsspec

PREFIXES = (
    *("AWS_", "AZURE_", "GOOGLE_", "GCSFS_", "STORAGE_EMULATOR_HOST", "FSSPEC_"),
    *("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN", "HF_ENDPOINT"),
)
_OF_ONE_CONTAINER = "AWS_CONTAINER_"  # these lead to an agent that answers that container alone
_PATHS = ("_FILE", "_PATH", "_DIR", "_BUNDLE", "_CREDENTIALS")
_PROFILES = ("AWS_PROFILE", "AWS_DEFAULT_PROFILE")


def credentials() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(PREFIXES) and not name.startswith(_OF_ONE_CONTAINER)
    }


def adopt(variables: Mapping[str, str]) -> None:
    """All but those that name a file or a profile which this node lacks: it has its own keys."""
    for name, value in variables.items():
        is_lacking = name.endswith(_PATHS) and not os.access(Path(value).expanduser(), os.R_OK)
        if not is_lacking and name not in _PROFILES:
            os.environ[name] = value
    for name in (name for name in _PROFILES if name in variables):
        if variables[name] != os.environ.get(name) and variables[name] in _aws_profiles():
            os.environ[name] = variables[name]
    fsspec.config.set_conf_env(fsspec.config.conf)  # it read its own when it was imported


def _aws_profiles() -> list[str]:
    try:
        from botocore.session import Session
    except ImportError:
        return []
    return list(Session().available_profiles)
