"""`mendata download`: a run's models, ahead of it."""

import shlex

from mendata_ray.config import Config
from mendata_ray.errors import InputError
from mendata_ray.method.views.backbones import torchvision_names
from mendata_ray.models import hub
from mendata_ray.models.choice import (
    is_published,
    members_of,
    text_source,
)
from mendata_ray.models.pinned import AUTO, PAPER_RESNET_18, WEIGHTLESS
from mendata_ray.models.weights import IMAGENET, is_in_torchvision_cache, weights_of
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute, is_local


def download(config: Config, to: str | None) -> str:
    """Returns what to tell the user."""
    settings, cache = config.extractor, to and absolute(to)
    if cache and not is_local(cache):
        raise InputError(f"--to {to} must be a folder on this machine.")
    members = members_of(AUTO if settings.name == "auto" else settings.name)
    urls = [hub.located(member) for member in members if is_published(member)]
    if settings.weights not in (None, IMAGENET):
        urls = [str(settings.weights)]
    elif settings.name == "resnet18" and (cache or not is_in_torchvision_cache(settings)):
        urls = [PAPER_RESNET_18]
    elif settings.name in torchvision_names():
        if cache:
            raise InputError(
                f"torchvision keeps the weights of `{settings.name}` in a cache of its own. "
                "Leave out --to, and set TORCH_HOME to the folder, here and where the run is."
            )
        weights_of(settings, Storage(config.storage))
        return f"The weights of `{settings.name}` are in torchvision's cache."
    on_hub = [url for url in urls if hub.is_model(url) and not is_local(url)]
    lines = [f"{url} is in {hub.folder_of(url, cache)}." for url in on_hub]
    has_network = bool(set(members) - set(members_of(WEIGHTLESS)))
    reads = config.critic.kind == "groups" and has_network
    is_wanted = config.data.caption != "none" and (reads or config.captions.model != "auto")
    if is_wanted and not is_local(source := text_source(config)):
        lines.append(f"{source} is in {hub.folder_of(source, cache, hub.TOKENIZER)}.")
    if lines and cache:
        lines.append(f"Run with HF_HUB_CACHE={shlex.quote(cache)} to use that.")
    return "\n".join(lines) or "These settings need nothing from the Hugging Face hub."
