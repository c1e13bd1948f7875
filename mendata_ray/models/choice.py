"""From `extractor.name`, and perhaps the user's module, to the views that the workers are sent."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import nn

from mendata_ray.config import Config, load_config
from mendata_ray.errors import InputError
from mendata_ray.method import views
from mendata_ray.method.views import NAMED, backbones
from mendata_ray.method.views.base import PATCHES, PIXELS, SPECTRUM, View
from mendata_ray.method.views.extraction import check_is_steady
from mendata_ray.method.views.joined import Joined
from mendata_ray.method.views.network import Network
from mendata_ray.method.views.patches import Patches
from mendata_ray.method.views.pixels import Pixels
from mendata_ray.method.views.resnet import ResNet18
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.models import hub, pretrained
from mendata_ray.models.pinned import (
    AUTO,
    CHECKSUMS,
    MINILM,
    RESNET_18,
    WEIGHTLESS,
)
from mendata_ray.models.weights import (
    IMAGENET,
    load_weights,
    to_tensors,
    weights_of,
)
from mendata_ray.storage.doorway import Storage

UNTRAINED = (SPECTRUM, PIXELS, PATCHES)


def settled(
    config: Config, module: nn.Module | None, storage: Storage
) -> tuple[Config, nn.Module | None]:
    """The settings, in which `auto` has given way to what it stands for, and what was `chosen`."""
    settings = config.extractor
    if settings.name != "auto":
        return config, chosen(config, module, storage)
    if module is None and (settings.layer is not None or settings.weights not in (None, IMAGENET)):
        raise InputError(
            "`extractor.layer` and `extractor.weights` belong to one network. "
            "Name it too, as in `extractor.name=resnet18`."
        )
    config = load_config(config, {"extractor.name": AUTO if module is None else WEIGHTLESS})
    try:
        return config, chosen(config, module, storage)
    except InputError as error:
        if module is not None:
            raise
        raise InputError(
            f"The network that checks labels against images could not be had. {error} To go on "
            "without one, use `--config quick`, which cannot see wrong labels."
        ) from None


def text_source(config: Config) -> str:
    named = config.captions.model
    return MINILM if named == "auto" else hub.located(named, "captions.model")


def view_of(config: Config) -> View:
    """For use in this process, outside a run. It is the one that a worker would build."""
    storage = Storage()
    config, module = settled(config, None, storage)
    if module is None and views.kind_of(config.extractor).weights == "trained":
        raise InputError("There is no reference to train on yet. Choose another `extractor`.")
    weights = to_tensors(weights_of(config.extractor, storage)) if module is None else {}
    return views.build(config.extractor, weights, module)


def members_of(name: str) -> list[str]:
    """The views in a name. A folder's own name may hold a `+`."""
    first, _, rest = name.partition("+")
    if not rest or (first not in UNTRAINED and Path(name).expanduser().is_dir()):
        return [name]
    return [first, *members_of(rest)]


def is_published(member: str) -> bool:
    """Whether it is a model on the hub or in a folder."""
    if member in (*NAMED, *UNTRAINED, "auto"):
        return False
    is_path = "/" in member or member.startswith(("~", "."))
    return is_path or (Path(member).is_dir() and member not in backbones.torchvision_names())


def anchored(config: Config) -> str:
    """`extractor.name`, so that it means the same folders in a process with another directory."""
    members = members_of(config.extractor.name)
    return "+".join(hub.located(x) if is_published(x) else x for x in members)


def chosen(config: Config, module: nn.Module | None, storage: Storage) -> nn.Module | None:
    """A whole view, or the user's module as it is. None if workers build the view by its name."""
    settings, members = config.extractor, members_of(config.extractor.name)
    # Mendata's critic has no use for a content view.
    is_plain = config.critic.kind != "groups" or settings.layer is not None
    is_known = settings.name in NAMED or not (
        members[1:] or ":" in members[0] or members[0] in (PIXELS, PATCHES)
    )
    if module is None and is_published(members[-1]):
        if settings.weights not in (None, IMAGENET):
            raise InputError(f"{members[-1]} has its own weights. Leave out `extractor.weights`.")
        if is_plain:
            model = pretrained.load(hub.located(members[-1]))
            side = Network.sides_for(settings.size, model.patch)[1]
            view = backbones.Backbone(model, side, settings.layer and f"body.{settings.layer}")
            check_is_steady(view, torch.linspace(0, 255, 3 * side**2).view(1, 3, side, side))
            return view
    elif is_plain or members == [SPECTRUM] or (module is None and is_known):
        return module
    own = list(_views(config, members, module, storage))
    return Joined(own) if own[1:] else own[0]


def _views(
    config: Config, members: list[str], module: nn.Module | None, storage: Storage
) -> Iterator[View]:
    """The user's `module` takes the place of any networks that are named."""
    settings, seed = config.extractor, config.seed or 0
    networks = [] if module is not None else [x for x in members if x not in UNTRAINED]
    # The presets' networks have their own sizes, so there the setting is the spectrum's.
    is_ours = module is None and all(x in CHECKSUMS for x in networks)
    size = None if is_ours and SPECTRUM in members else settings.size
    if SPECTRUM in members:
        yield PatchSpectrum.build(settings, {}) if is_ours else PatchSpectrum()
    if PIXELS in members:
        yield Pixels(seed)
    if PATCHES in members:
        yield Patches(seed)
    if module is not None:
        yield Network(module, (size and (size, size)) or None, seed)
    for index, name in enumerate(networks):
        own, own_seed = settings.model_copy(update={"name": name}), seed + index
        if name == RESNET_18:
            yield ResNet18(hub.read_model(name).state, Network.sides_for(size, 1), own_seed)
        elif is_published(name):
            model = pretrained.load(hub.located(name))
            yield Network(model, Network.sides_for(size, model.patch), own_seed)
        elif ":" in name:
            built = backbones.architecture(own)
            built.load_state_dict(to_tensors(load_weights(built, own, storage)))
            yield Network(built, (size and (size, size)) or None, own_seed)
        else:
            raise InputError(
                f"`extractor.name`: `{name}` cannot be joined to other views. These can: "
                f"{', '.join(UNTRAINED)}, hf://OWNER/NAME, a folder, and package:function."
            )
