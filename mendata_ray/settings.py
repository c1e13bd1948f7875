"""Reading YAML as people type it, and validating it with errors that name the key."""

import codecs
import difflib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from mendata_ray.errors import InputError

MAX_BYTES = 2**20
MAX_DEPTH = 32
MAX_VALUES = 100_000  # counted with aliases expanded

Tree = dict[str, Any]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Section)


class _Loader(yaml.SafeLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise yaml.YAMLError(f"it is nested more than {MAX_DEPTH} levels deep")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    line = key.start_mark.line + 1
                    raise yaml.YAMLError(f"line {line} repeats the key `{key.value}`; keep one")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# YAML 1.1 reads 1e-3 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def encoding_of(raw: bytes) -> str:
    """UTF-8, or UTF-16 or UTF-32 when a byte-order mark or zero bytes give it away."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2]:
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else "utf-8"


def decode_text(raw: bytes, origin: str) -> str:
    try:
        return raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        raise InputError(f"{origin}: byte {error.start} is not valid. Save it as UTF-8.") from None


def parse_yaml(text: str, origin: str) -> Any:
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        pending = [root]
        for _ in range(MAX_VALUES):
            if not pending:
                return root and loader.construct_document(root)
            node = pending.pop()
            if isinstance(node, yaml.MappingNode):
                pending += [child for pair in node.value for child in pair]
            elif isinstance(node, yaml.SequenceNode):
                pending += node.value
            if len(pending) > MAX_VALUES:
                break
        raise yaml.YAMLError(f"its aliases expand to more than {MAX_VALUES:,} values")
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin} cannot be read as YAML: {error}") from None


def read_yaml(path: Path) -> Tree:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MiB. Is it really a settings file?")
    tree = parse_yaml(decode_text(raw, str(path)), str(path)) or {}
    if not isinstance(tree, dict):
        raise InputError(f"{path} must hold `key: value` lines.")
    return tree


def parse_overrides(assignments: Iterable[str]) -> Tree:
    """`key.path=value` words from a command line, with the values read as YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"`{assignment}` is neither an option nor a key.path=value setting.")
        overrides[key] = parse_yaml(value, f"The value of `{key}`")
    return overrides


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Tree:
    """`base` with `changes` applied. Changes may be nested, or have dotted keys."""
    merged = dict(base)
    for path, value in changes.items():
        key, _, rest = str(path).partition(".")
        value = {rest: value} if rest else value
        if isinstance(value, Mapping):
            inner = merged.get(key)
            value = merge(inner if isinstance(inner, Mapping) else {}, value)
        elif value is None and isinstance(merged.get(key), Mapping):
            continue  # a heading with everything under it commented out
        merged[key] = value
    return merged


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Tree:
    flat: Tree = {}
    for key, value in tree.items():
        nested = isinstance(value, Mapping) and value
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word; a right key in a wrong section counts too."""
    known = list(known)
    leaves = {key.rpartition(".")[2]: key for key in reversed(known)}
    close = difflib.get_close_matches(word, known, 1, 0.75)
    close = close or [leaves[k] for k in difflib.get_close_matches(word.split(".")[-1], leaves, 1)]
    return f"Did you mean `{close[0]}`?" if close else f"Choose from: {', '.join(known)}."


def keys_of(section: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from keys_of(kind, f"{prefix}{name}.")


def validate(section: type[S], tree: Tree, origin: str) -> S:
    try:
        return section.model_validate(tree)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            key = ".".join(map(str, problem["loc"]))
            message = problem["msg"].removeprefix("Value error, ")
            if problem["type"] == "extra_forbidden":
                problems.append(f"unknown setting `{key}`. {suggest(key, keys_of(section))}")
            elif isinstance(problem["input"], Mapping):  # may hold credentials
                problems.append(f"`{key}`: {message}." if key else f"{message}.")
            else:
                problems.append(f"`{key}` is {problem['input']!r}: {message}.")
        raise InputError(f"{origin}: " + "\n".join(problems)) from None
