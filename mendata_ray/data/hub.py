"""A model as timm publishes it: on the Hugging Face hub, or in a folder with the same two files."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from mendata_ray.data.urls import is_local
from mendata_ray.errors import InputError, require

_REPOSITORY = re.compile(r"hf://([\w.-]+/[\w.-]+)(?:@([\w.-]+))?")
_DESCRIPTION, _TENSORS = "config.json", "model.safetensors"


@dataclass(frozen=True)
class Model:
    architecture: str
    mean: tuple[float, ...]  # of each colour, on a scale of 0 to 1
    std: tuple[float, ...]
    state: dict[str, Tensor]


def is_model(url: str) -> bool:
    return Path(url).is_dir() if is_local(url) else bool(_REPOSITORY.fullmatch(url))


def read_model(url: str) -> Model:
    require("hf", "huggingface_hub", "safetensors")
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        description = json.loads(_fetch(url, _DESCRIPTION).read_bytes())
        inputs = description["pretrained_cfg"]
        mean, std = (tuple(map(float, inputs[name])) for name in ("mean", "std"))
        return Model(description["architecture"], mean, std, load_file(_fetch(url, _TENSORS)))
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise InputError(
            f"{url} is not a model in timm's layout ({error}). It needs a {_TENSORS}, and a "
            f"{_DESCRIPTION} with `architecture` and `pretrained_cfg`."
        ) from None


def _fetch(url: str, name: str) -> Path:
    if not (found := _REPOSITORY.fullmatch(url)):
        return Path(url, name)
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(found[1], name, revision=found[2]))
    except Exception as error:  # the kinds differ between its versions and HTTP clients
        raise InputError(
            f"{name} of {url} could not be downloaded ({type(error).__name__}). Check the name and "
            "your connection, or fetch it elsewhere and set `extractor.weights` to its folder."
        ) from None
