"""A model's published files: on the Hugging Face hub, or in a folder."""

import hashlib
import json
import re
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
PREPROCESSING = "preprocessor_config.json"
_TENSORS = "model.safetensors"
TOKENIZER = "tokenizer.json"
# Never code, and never a pickle.
_WANTED = [DESCRIPTION, PREPROCESSING, "model*.safetensors*", "tokenizer*.json", "special_*.json"]


@dataclass(frozen=True)
class Model:
    architecture: str
    mean: tuple[float, ...]  # of each colour, on a scale of 0 to 1
    std: tuple[float, ...]
    state: dict[str, Tensor]


def is_model(url: str) -> bool:
    return Path(url).is_dir() if is_local(url) else bool(_REPOSITORY.fullmatch(url))


def read_model(url: str) -> Model:

    from safetensors import SafetensorError
    from safetensors.torch import load_file

    folder = folder_of(url)
    try:
        description = json.loads((folder / DESCRIPTION).read_bytes())
        inputs = description["pretrained_cfg"]
        mean, std = (tuple(map(float, inputs[name])) for name in ("mean", "std"))
        return Model(description["architecture"], mean, std, load_file(folder / _TENSORS))
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise InputError(
            f"{url} is not a model in timm's layout ({error}). It needs a {_TENSORS}, and a "
            f"{DESCRIPTION} with `architecture` and `pretrained_cfg`."
        ) from None


def located(source: str, key: str = "extractor.name") -> str:
    if not is_model(url := absolute(source)):
        raise InputError(
            f"`{key}`: `{source}` is no folder. A model on the Hugging Face hub is named "
            "as hf://OWNER/NAME, or hf://OWNER/NAME@REVISION."
        )
    return url


def folder_of(url: str, cache: str | None = None, inputs: str = PREPROCESSING) -> Path:
    """One that is in the cache is taken as it is, so that it needs no network at all.

    `inputs` is the file that says how a model of transformers is fed.
    """
    if not (found := _REPOSITORY.fullmatch(url)):
        return Path(url)
    folder = _snapshot(url, found, cache, inputs)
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
        options: Any = {"revision": found[2], "cache_dir": cache, "allow_patterns": _WANTED}
        return Path(snapshot_download(found[1], local_files_only=is_cached, **options))

    with suppress(Exception):
        if _is_whole(folder := snapshot(True), inputs):
            return folder
    try:
        return snapshot(False)
    except Exception as error:  # the kinds differ between its versions and HTTP clients
        raise InputError(
            f"{url} could not be downloaded ({type(error).__name__}). Check the name and your "
            "connection. Or run `mendata download --to FOLDER` elsewhere, and point HF_HUB_CACHE "
            "to that; or name its folder."
        ) from None


def _is_whole(folder: Path, inputs: str) -> bool:
    """A download may have been cut, or have been made for some of the files only."""
    description = json.loads((folder / DESCRIPTION).read_bytes())
    index, names = folder / f"{_TENSORS}.index.json", {_TENSORS}
    if index.exists():
        names = set(json.loads(index.read_bytes())["weight_map"].values())
    names |= set() if "pretrained_cfg" in description else {inputs}
    return all((folder / name).exists() for name in names)
