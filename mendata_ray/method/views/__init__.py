"""Views turn images into features. A new one is a `View` in a file of its own, and a line here."""

from torch import nn

from mendata_ray.config import ExtractorConfig
from mendata_ray.errors import InputError
from mendata_ray.method.views.backbones import Backbone, Torchvision, Trained, torchvision_names
from mendata_ray.method.views.base import View, Weights
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.settings import suggest

NAMED: dict[str, type[View]] = {"spectrum": PatchSpectrum, "trained": Trained}


def kind_of(config: ExtractorConfig) -> type[View]:
    """The view that `extractor.name` stands for."""
    if config.name in NAMED:
        return NAMED[config.name]
    if ":" in config.name:
        return Backbone
    if config.name not in (known := torchvision_names()):
        hint = suggest(config.name, [*NAMED, *known])
        raise InputError(f"`extractor.name`: there is no extractor `{config.name}`. {hint}")
    return Torchvision


def build(config: ExtractorConfig, weights: Weights, module: nn.Module | None = None) -> View:
    """`module` carries its weights. It is a whole view, or the user's own bare network."""
    if isinstance(module, View):
        return module
    if module is not None:
        return Backbone(module, config.size, config.layer)
    return kind_of(config).build(config, weights)
