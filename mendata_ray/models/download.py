"""`mendata download`: a run's models, ahead of it."""

import shlex

from mendata_ray.config import Config
from mendata_ray.data.storage import Storage
from mendata_ray.data.urls import absolute, is_local
from mendata_ray.errors import InputError
from mendata_ray.method import views
from mendata_ray.method.views.backbones import Torchvision
from mendata_ray.models import hub
from mendata_ray.models.choice import source_in
from mendata_ray.models.weights import IMAGENET, weights_of


def download(config: Config, to: str | None) -> str:
    """Returns what to tell the user."""
    settings, cache = config.extractor, to and absolute(to)
    if cache and not is_local(cache):
        raise InputError(f"--to {to} must be a folder on this machine.")
    source = source_in(config)
    url = hub.located(source) if source else settings.weights or IMAGENET
    if hub.is_model(url) and not is_local(url):
        folder = hub.folder_of(url, cache)
        use = f" Run with HF_HUB_CACHE={shlex.quote(cache)} to use it." if cache else ""
        return f"{url} is in {folder}.{use}"
    if url == IMAGENET and views.kind_of(settings) is Torchvision:
        if cache:
            raise InputError(
                f"torchvision keeps the weights of `{settings.name}` in a cache of its own. "
                "Leave out --to, and set TORCH_HOME to the folder, here and where the run is."
            )
        weights_of(settings, Storage(config.storage))
        return f"The weights of `{settings.name}` are in torchvision's cache."
    return "These settings need nothing from the Hugging Face hub."
