"""A model's published files: on the Hugging Face hub, or in a folder."""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from mendata_ray.errors import InputError
from mendata_ray.models.pinned import CHECKSUMS
from mendata_ray.storage.urls import absolute, is_local

_REPOSITORY = re.compile(r"hf://([\w.-]+/[\w.-]+)(?:@([\w.-]+))?")
DESCRIPTION = "config.json"
_TENSORS = "model.safetensors"
TOKENIZER, MODULES = "tokenizer.json", "modules.json"
FOR_IMAGES = "*processor_config.json"  # transformers has had two names for it
# Never code, and never a pickle.
WANTED = [DESCRIPTION, FOR_IMAGES, "model*.safetensors*", "tokenizer*.json", "special_*.json"]
WANTED += [MODULES, f"*Pooling/{DESCRIPTION}"]
# Where it is set, it gives a model's folder in place of the hub. See tuning/lending.py.
borrowed: Callable[[str, str], Path] | None = None


@dataclass(frozen=True)
class Model:
    architecture: str
    mean: tuple[float, ...]  # of each colour, on a scale of 0 to 1
    std: tuple[float, ...]
    state: dict[str, Tensor]


def is_model(url: str) -> bool:
    return Path(url).is_dir() if is_local(url) else bool(_REPOSITORY.fullmatch(url))


def read_model(url: str) -> Model:
    from safetensors.torch import load_file

    folder = folder_of(url)
    try:
        check_tensors(folder)
        description = json.loads((folder / DESCRIPTION).read_bytes())
        inputs = description["pretrained_cfg"]
        mean, std = (tuple(map(float, inputs[name])) for name in ("mean", "std"))
        return Model(description["architecture"], mean, std, load_file(folder / _TENSORS))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{url} is not a model in timm's layout ({error}). It needs a {_TENSORS}, and a "
            f"{DESCRIPTION} with `architecture` and `pretrained_cfg`."
        ) from None


def check_tensors(folder: Path) -> None:
    """Raises a ValueError that says why the weights cannot be read."""
    from safetensors import SafetensorError, safe_open

    if not (paths := sorted(folder.glob("model*.safetensors"))):
        raise ValueError(f"it has no {_TENSORS}, and pickles are never loaded")
    for path in paths:
        with path.open("rb") as file:
            if file.read(64).startswith(b"version https://git-lfs"):
                raise ValueError(f"{path.name} is only a Git LFS pointer, so run `git lfs pull`")
        try:
            safe_open(path, "pt")
        except SafetensorError:
            raise ValueError(f"{path.name} is cut short or damaged, so fetch it again") from None


def located(source: str, key: str = "extractor.name") -> str:
    if not is_model(url := absolute(source)):
        raise InputError(
            f"`{key}`: `{source}` is no folder. A model on the Hugging Face hub is named "
            "as hf://OWNER/NAME, or hf://OWNER/NAME@REVISION."
        )
    return url


def folder_of(url: str, cache: str | None = None, inputs: str = FOR_IMAGES) -> Path:
    """One that is in the cache is taken as it is, so that it needs no network at all.

    `inputs` matches the file that says how a model of transformers is fed.
    """
    if not (found := _REPOSITORY.fullmatch(url)):
        return Path(url)
    folder = borrowed(url, inputs) if borrowed else _snapshot(url, found, cache, inputs)
    if url in CHECKSUMS:
        with (folder / _TENSORS).open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != CHECKSUMS[url]:
                raise InputError(
                    f"{folder / _TENSORS} is not the published file. Delete {folder.parents[1]} "
                    "and run `mendata download`."
                )
    return folder


def _snapshot(url: str, found: re.Match[str], cache: str | None, inputs: str) -> Path:
    from huggingface_hub import snapshot_download

    def snapshot(is_cached: bool) -> Path:
        # A pinned model needs none of the optional files, so its copy may lack them.
        wanted = [DESCRIPTION] if is_cached and url in CHECKSUMS else WANTED
        options: Any = {"revision": found[2], "cache_dir": cache, "allow_patterns": wanted}
        return Path(snapshot_download(found[1], local_files_only=is_cached, **options))

    lacks = None
    with suppress(Exception):
        if not (lacks := _lacks(folder := snapshot(True), inputs)):
            return folder
    try:
        lacks = _lacks(folder := snapshot(False), inputs)
    except Exception as error:  # the kinds differ between its versions and HTTP clients
        partial = f" Its copy in the cache lacks {lacks}." if lacks else ""
        raise InputError(
            f"{url} could not be downloaded ({type(error).__name__}).{partial} Check the name and "
            "your connection. Or run `mendata download --to FOLDER` elsewhere, and point "
            "HF_HUB_CACHE to that; or name its folder."
        ) from None
    if lacks:
        raise InputError(
            f"{url} lacks {lacks}. If its download was cut, run `mendata download` where the hub "
            "can be reached. Otherwise name a model that has that file; pickles are never loaded."
        )
    return folder


def _lacks(folder: Path, inputs: str) -> str | None:
    """A file that it needs. A download may have been cut, or made for some of the files only."""
    if not (folder / DESCRIPTION).exists():
        return DESCRIPTION
    description = json.loads((folder / DESCRIPTION).read_bytes())
    index, names = folder / f"{_TENSORS}.index.json", [_TENSORS]
    if index.exists():
        names = list(json.loads(index.read_bytes())["weight_map"].values())
    if "pretrained_cfg" not in description:
        names.append(inputs)
    if (folder / MODULES).exists():
        names.append(f"*Pooling/{DESCRIPTION}")
    return next((name for name in names if not any(folder.glob(name))), None)
