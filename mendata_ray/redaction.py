"""The parts of a URL that must never be shown or stored."""

import re

# Azure's `container@` is no user.
_USER = re.compile(r"(?<!abfs)(?<!abfss)(?<!az)://[^/\s]*@|://[^/\s]*:[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?]*)(\?[^\s'\"]*)")


def redact(text: str) -> str:
    """Drop passwords and signatures from any URL in the text."""
    return _QUERY.sub(r"\1", _USER.sub("://", text))


def secrets_in(url: str) -> list[str]:
    """The parts that `redact` drops."""
    users = [found[0].removeprefix("://") for found in _USER.finditer(url)]
    return [*users, *(found[2] for found in _QUERY.finditer(url))]
