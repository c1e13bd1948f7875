"""From `extractor.name`, and perhaps the user's module, to a network that the workers are sent."""

from pathlib import Path

from torch import nn

from mendata_ray.config import Config
from mendata_ray.data.storage import Storage
from mendata_ray.errors import InputError
from mendata_ray.method.views import NAMED, backbones
from mendata_ray.method.views.lite0 import BothViews
from mendata_ray.method.views.network import Network
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.models import hub, pretrained
from mendata_ray.models.weights import IMAGENET, load_weights, to_tensors

WITH_SPECTRUM = "spectrum+"


def source_in(config: Config) -> str | None:
    """The model that `extractor.name` takes from the hub or a folder, if any."""
    name = config.extractor.name.removeprefix(WITH_SPECTRUM)
    if name in NAMED:
        return None
    is_path = "/" in name or name.startswith(("~", "."))
    if is_path or (Path(name).is_dir() and name not in backbones.torchvision_names()):
        return name
    return None


def anchored(config: Config) -> str:
    """`extractor.name`, so that it means the same folder in a process with another directory."""
    name, source = config.extractor.name, source_in(config)
    return name if source is None else name.removesuffix(source) + hub.located(source)


def chosen(config: Config, module: nn.Module | None, storage: Storage) -> nn.Module | None:
    """A whole view, or the user's module as it is. None if workers build the view by its name."""
    settings, source = config.extractor, source_in(config)
    name, size = settings.name.removeprefix(WITH_SPECTRUM), settings.size
    has_spectrum = settings.name.startswith(WITH_SPECTRUM)
    # Mendata's critic has no use for a content view. Before format 3, only one network gave one.
    is_content = config.critic.kind == "groups" and settings.layer is None and name != "spectrum"
    is_content &= config.format > 2 or (module is None and (source is not None or has_spectrum))
    sides = None if size is None else (size, size)
    if module is None and source is not None:
        if settings.weights not in (None, IMAGENET):
            raise InputError(f"{source} has its own weights. Leave out `extractor.weights`.")
        module = pretrained.load(hub.located(source))
        sides = Network.sides_for(size, module.patch)
        if not is_content:
            return backbones.Backbone(module, sides[1], settings.layer and f"body.{settings.layer}")
    elif module is None and ":" in name and is_content:
        own = settings.model_copy(update={"name": name})
        module = backbones.architecture(own)
        module.load_state_dict(to_tensors(load_weights(module, own, storage)))
    if module is None or not is_content:
        return module
    view = Network(module, sides)
    return BothViews(PatchSpectrum(), view) if has_spectrum else view
