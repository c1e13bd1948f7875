"""Any timm or transformers image model, from its published files. Its own code is never run."""

import inspect
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mendata_ray.errors import InputError
from mendata_ray.models import hub

_CURE = "Name an image model of timm or transformers, with weights in safetensors."


class Pretrained(nn.Module):
    """Takes floats in [0, 1], like a user's own module. Its sides must be multiples of `patch`."""

    normalisation: Tensor

    def __init__(
        self,
        body: nn.Module,
        mean: Sequence[float],
        std: Sequence[float],
        patch: int,
        **options: Any,
    ) -> None:
        super().__init__()
        self.body, self.patch, self.options = body, patch, options
        for weight in body.parameters():
            if weight.ndim == 4:  # convolutions are a fifth faster with their channels last
                weight.data = weight.data.contiguous(memory_format=torch.channels_last)
        self.register_buffer("normalisation", torch.tensor([mean, std])[..., None, None])

    def forward(self, images: Tensor) -> Tensor:
        mean, std = self.normalisation
        output = self.body((images - mean) / std, **self.options)
        return output if isinstance(output, Tensor) else output.last_hidden_state


class ImageTower(nn.Module):
    """Of a model such as CLIP: its vector for an image, in the space of its texts."""

    def __init__(self, whole: Any) -> None:
        super().__init__()
        self.whole = whole

    def forward(self, images: Tensor) -> Tensor:
        return pooled(self.whole.get_image_features(pixel_values=images))


def pooled(output: Any) -> Tensor:
    """transformers 4 gives a tensor, where 5 gives a record."""
    return output if isinstance(output, Tensor) else output.pooler_output


def load(source: str) -> Pretrained:
    """`source` is hf://OWNER/NAME[@REVISION], or a folder."""
    folder = hub.folder_of(source)
    with reading(source, folder, _CURE) as description:
        is_timm = "pretrained_cfg" in description
        return _timm(folder, description) if is_timm else _transformers(folder, description)


def image_tower(folder: Path, whole: Any) -> Pretrained:
    """Of an aligned model. It takes one size alone, which is its `patch`."""
    side = _side(whole.config.vision_config.image_size)
    return Pretrained(ImageTower(whole), *normalisation(folder), side)


@contextmanager
def reading(source: str, folder: Path, cure: str) -> Iterator[dict[str, Any]]:
    """Yields a model's description. Whatever then fails is put down to its files."""
    try:
        description = dict(json.loads((folder / hub.DESCRIPTION).read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{source} has no valid {hub.DESCRIPTION} ({error}). {cure}") from None
    try:
        hub.check_tensors(folder)
        if description.get("quantization_config"):
            raise ValueError("its weights are quantised, so name the model that it was made from")
        yield description
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds, and change them
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise InputError(f"{source} cannot be loaded: {cause}. {cure}") from None


def _timm(folder: Path, description: dict[str, Any]) -> Pretrained:
    body, inputs = timm_model(folder, description), description["pretrained_cfg"]
    body.reset_classifier(0)
    patch = getattr(getattr(body, "patch_embed", None), "patch_size", 1)
    mean, std = (tuple(map(float, inputs[name])) for name in ("mean", "std"))
    return Pretrained(body, mean, std, _side(patch))


def timm_model(folder: Path, description: dict[str, Any]) -> Any:
    import timm

    # Only a registered name: with a prefix such as `hf-hub:`, timm would fetch what the file names.
    if not timm.is_model(name := description["architecture"]) or ":" in name:
        raise ValueError(f"the installed timm has no architecture `{name}`")
    given, model = description.get("model_args", {}), hub.read_model(str(folder))
    if unsafe := {"checkpoint_path", "pretrained", "pretrained_cfg_overlay"}.intersection(given):
        raise ValueError(f"its `model_args` set `{min(unsafe)}`")
    options = given | {"num_classes": description.get("num_classes")}
    options |= {"global_pool": description.get("global_pool")}  # timm passes over what is None
    try:
        body: Any = timm.create_model(name, **options | {"dynamic_img_size": True})
    except TypeError:  # only transformers have a size built in
        body = timm.create_model(name, **options)
    body.load_state_dict(model.state)
    return body


def whole_model(folder: Path, description: dict[str, Any], kind: str = "AutoModel") -> Any:
    """Any model of transformers, with every weight from its files."""
    import transformers

    if description.get("model_type") not in transformers.CONFIG_MAPPING:
        raise ValueError("the installed transformers lacks its kind, and its own code is never run")
    with quiet():
        body, report = getattr(transformers, kind).from_pretrained(
            folder,
            trust_remote_code=False,
            attn_implementation=None,  # or config.json could name a kernel to fetch and run
            use_safetensors=True,
            local_files_only=True,
            output_loading_info=True,
        )
    # The library would make these up at random. A pooler's output is not read.
    if missing := sorted(name for name in report["missing_keys"] if "pooler." not in name):
        raise ValueError(f"{len(missing)} tensor(s) are missing, such as `{missing[0]}`")
    own = {name.partition(".")[0] for name in body.state_dict()}
    extra = (name.removeprefix(f"{body.base_model_prefix}.") for name in report["unexpected_keys"])
    if extra_layers := sorted(name for name in extra if name.partition(".")[0] in own):
        raise ValueError(
            f"{len(extra_layers)} tensor(s) are left over, such as `{extra_layers[0]}`"
        )
    # A pooler's random weights would make each run seem to have another network.
    for owner in {name.partition("pooler.")[0] for name in report["missing_keys"]}:
        body.get_submodule(owner.rstrip(".")).pooler = None
    return body


def _transformers(folder: Path, description: dict[str, Any]) -> Pretrained:
    body = whole_model(folder, description)
    body = getattr(body, "vision_model", body).float()  # of CLIP and its like
    parameters = inspect.signature(body.forward).parameters
    if next(iter(parameters)) != "pixel_values":
        raise ValueError("it does not take images")
    options = {name: True for name in ["interpolate_pos_encoding"] if name in parameters}
    patch = _side(getattr(body.config, "patch_size", 1))
    mean, std = normalisation(folder)
    return Pretrained(body, mean, std, patch, **options)


def preprocessing(folder: Path) -> dict[str, Any]:
    from transformers import ImageProcessingMixin

    if not any(folder.glob(hub.FOR_IMAGES)):
        raise ValueError("it has no preprocessor_config.json, so save its image processor too")
    return ImageProcessingMixin.get_image_processor_dict(folder, local_files_only=True)[0]


def normalisation(folder: Path) -> tuple[Sequence[float], Sequence[float]]:
    inputs = preprocessing(folder)
    is_normalised = inputs.get("do_normalize", True)
    return (inputs["image_mean"], inputs["image_std"]) if is_normalised else ([0.0] * 3, [1.0] * 3)


@contextmanager
def quiet() -> Iterator[None]:
    """transformers would draw a bar, and warn that a classifier's head is left over."""
    from transformers import logging

    verbosity, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if has_bars:
            logging.enable_progress_bar()


def _side(patch: int | Sequence[int]) -> int:
    return patch if isinstance(patch, int) else patch[0]
