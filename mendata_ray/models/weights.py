"""Fetching an extractor's weights, once, on the machine that starts the run."""

import io
import re
import socket
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor, nn

from mendata_ray.config import ExtractorConfig
from mendata_ray.errors import InputError
from mendata_ray.method import views
from mendata_ray.method.views import backbones
from mendata_ray.models import hub
from mendata_ray.models.pinned import PAPER_RESNET_18
from mendata_ray.redaction import redact
from mendata_ray.storage.doorway import Arrays, Storage
from mendata_ray.storage.urls import absolute

IMAGENET = "imagenet"
_HEADS = ("fc.", "classifier.", "heads.", "head.")
_SIDE_HEADS = ("aux1.", "aux2.", "AuxLogits.")  # of GoogLeNet and Inception, for training only
_OLD_DENSENET = r"(denselayer\d+\.[a-z]+)\.([12])"  # its published files say `norm.1` for `norm1`
_OPTIONS = """You can:
  mendata download         get them where the hub can be reached, with the same --config
  extractor.weights=FILE   read a state dict that you fetched elsewhere, or a model on the
                           Hugging Face hub: ResNet-18 is hf://timm/resnet18.tv_in1k
  extractor.name=spectrum  use the patch spectrum, which has no weights
  extractor.name=trained   train a ResNet-18 on your reference first"""


def weights_of(config: ExtractorConfig, storage: Storage) -> Arrays:
    """What the configured view needs, unless it has no weights or is yet to be trained."""
    if views.kind_of(config).weights != "configured":
        return {}
    network = backbones.architecture(config)
    backbones.Backbone(network, None, config.layer)  # refuses an unknown layer
    return load_weights(network, config, storage)


def to_tensors(arrays: Arrays) -> dict[str, Tensor]:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def load_weights(network: nn.Module, config: ExtractorConfig, storage: Storage) -> Arrays:
    """The network's state with the configured weights in it. Never its random start."""
    if config.weights in (None, IMAGENET):
        # The user's own function returns its module ready for use.
        state = network.state_dict() if ":" in config.name else _download(config, storage)
        origin = "The download"
    else:
        url = absolute(config.weights or "")
        state = _from_hub(url, config) if hub.is_model(url) else _read(url, storage)
        origin = redact(url)
    own = network.state_dict()
    state = {k if k in own else re.sub(_OLD_DENSENET, r"\1\2", k): v for k, v in state.items()}
    unused = _unused(own, config)
    spare = unused | _spare(state, network, config)
    given = {k: v for k, v in state.items() if k not in spare}
    if misfit := _misfit(given, {k: v.shape for k, v in own.items() if k not in unused}):
        raise InputError(
            f"{origin} does not fit `{config.name}`: {misfit}. Set `extractor.name` and "
            "`extractor.size` to the network that these weights are for, or choose other weights."
        )
    fitting = {k: v for k, v in state.items() if k in own and own[k].shape == v.shape}
    return to_arrays(own | {name: torch.zeros_like(own[name]) for name in unused} | fitting)


def _unused(own: Collection[str], config: ExtractorConfig) -> set[str]:
    """A classifier's last layer is seldom read, so one for other classes, or none, will do."""
    if ":" in config.name:
        return set()
    last = [name.rpartition(".")[0] + "." for name in own if name.startswith(_HEADS)][-1:]
    layers = [x for x in (*last, *_SIDE_HEADS) if not x.startswith(f"{config.layer}.")]
    return {name for name in own if name.startswith(tuple(layers))}


def _spare(state: Collection[str], network: nn.Module, config: ExtractorConfig) -> set[str]:
    """Tensors that may be left over: heads, and buffers that the network works out itself."""
    own = network.state_dict()
    heads: tuple[str, ...] = (*_HEADS, *_SIDE_HEADS)
    if ":" in config.name:  # a head that the user's module has is a part of the extractor
        heads = tuple(head for head in heads if not any(name.startswith(head) for name in own))
    buffers = dict(network.named_buffers())
    return {
        name for name in state if name not in own and (name.startswith(heads) or name in buffers)
    }


def _misfit(state: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]]) -> str:
    """How `state` differs from tensors of exactly these names and shapes, if it does."""
    faults = {
        "missing": [k for k in shapes if k not in state],
        "of another shape": [k for k in shapes if k in state and state[k].shape != shapes[k]],
        "left over": [k for k in state if k not in shapes],
    }
    return "; ".join(
        f"{len(names)} tensor(s) are {fault}, such as `{names[0]}`"
        for fault, found in faults.items()
        if (names := [name for name in found if not name.endswith("num_batches_tracked")])
    )


def to_arrays(state: Mapping[str, Tensor]) -> Arrays:
    return {
        name: (x.float() if x.is_floating_point() else x).detach().cpu().numpy()
        for name, x in state.items()
    }


def is_in_torchvision_cache(config: ExtractorConfig) -> bool:
    name = backbones.published(config).url.rpartition("/")[2]
    return Path(torch.hub.get_dir(), "checkpoints", name).is_file()


def _download(config: ExtractorConfig, storage: Storage) -> Mapping[str, Tensor]:
    if config.name == "resnet18" and not is_in_torchvision_cache(config):
        with suppress(InputError):
            return _from_hub(PAPER_RESNET_18, config)
    patience = socket.getdefaulttimeout()
    socket.setdefaulttimeout(storage.config.timeout_seconds)  # torch.hub would wait for ever
    try:
        return backbones.published(config).get_state_dict(
            progress=False, check_hash=True, weights_only=True
        )
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"ImageNet weights for `{config.name}` could not be downloaded ({error}). {_OPTIONS}"
        ) from None
    finally:
        socket.setdefaulttimeout(patience)


def _from_hub(url: str, config: ExtractorConfig) -> Mapping[str, Tensor]:
    model = hub.read_model(url)
    if ":" not in config.name:
        given = backbones.published(config).transforms()
        if (model.mean, model.std) != (tuple(given.mean), tuple(given.std)):
            raise InputError(
                f"{url} expects its inputs normalised otherwise than torchvision's "
                f"`{config.name}`. Wrap it in a module of your own, or choose other weights."
            )
    return model.state


def _read(url: str, storage: Storage) -> Mapping[str, Tensor]:
    raw = storage.read(url)
    try:
        state = torch.load(io.BytesIO(raw), map_location="cpu", weights_only=True)
        state = state.get("state_dict", state.get("model", state))
        return {k.removeprefix("module."): v for k, v in state.items() if isinstance(v, Tensor)}
    except Exception:
        raise InputError(
            f"{redact(url)} is not a plain state dict. Save it with "
            "`torch.save(model.state_dict(), FILE)`; pickled objects are never loaded."
        ) from None
