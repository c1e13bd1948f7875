"""The command that repeats a run with a person's judgement added."""

import json
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mendata_ray.config import Config, load_config
from mendata_ray.models.pinned import AUTO
from mendata_ray.redaction import redact
from mendata_ray.sets.inputs.gathering import as_patterns
from mendata_ray.sets.samples.sources import Role
from mendata_ray.settings import Tree, flatten, parse_yaml
from mendata_ray.storage.urls import absolute

LONGEST = 2000  # characters; the page holds it twice for each group


@dataclass(frozen=True)
class Repeat:
    command: str | None = None  # None if it cannot be printed, and must be repeated from memory
    in_python: bool = False  # the run had inputs that no command can name

    @classmethod
    def of(
        cls, mode: str, sets: Mapping[Role, Any], output: str, config: Config, address: str | None
    ) -> Self:
        words = ["mendata", mode]
        for role in sorted(sets, reverse=True):  # the untrusted set comes first
            if (patterns := as_patterns(sets[role])) is None:
                return cls(in_python=True)
            words += [f"--{role}", *map(absolute, patterns)]
        words += ["--output", output, *(["--address", address] if address else [])]
        words += [f"{key}={_typed(value)}" for key, value in _changes(config).items()]
        command = shlex.join(words)
        texts = [*words, *map(str, flatten(config.model_dump()).values())]
        secret = config.storage.options or any(redact(text) != text for text in texts)
        return cls(
            command if command.isprintable() and len(command) <= LONGEST and not secret else None
        )

    def with_setting(self, key: str, value: str | list[str]) -> str:
        if self.in_python:
            return f"overrides={json.dumps({key: value}, ensure_ascii=False)}"
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        if isinstance(value, list) and re.fullmatch(r"[A-Za-z]\w*", value[0]):
            text = value[0] if parse_yaml(value[0], "") == value[0] else text
        return f"{self.command or ''} {shlex.quote(f'{key}={text}')}".strip()


def _changes(config: Config) -> Tree:
    """The settings that must be named to get these. Earlier judgements are kept by the folder."""

    def settings(config: Config) -> Tree:
        return flatten({k: v for k, v in config.shareable().items() if k != "review"})

    wanted = settings(config)
    # The folder remembers these too.
    del wanted["seed"]
    if wanted["extractor.name"] == AUTO:
        del wanted["extractor.name"]
    changes: Tree = {}
    for _ in range(2):  # some settings change the defaults of others
        given = settings(load_config(None, changes))
        changes |= {key: value for key, value in wanted.items() if given[key] != value}
    return changes


def _typed(value: Any) -> str:
    plain = isinstance(value, str) and value.replace("-", "").isalpha()
    return (
        value if plain and parse_yaml(value, "") == value else json.dumps(value, ensure_ascii=False)
    )
