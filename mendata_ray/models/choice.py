"""From `extractor.name`, and perhaps the user's module, to the views that the workers are sent."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from mendata_ray.config import FORMAT_2_DEFAULTS, Config, ExtractorConfig, load_config
from mendata_ray.data.storage import Storage
from mendata_ray.errors import InputError
from mendata_ray.method import views
from mendata_ray.method.views import NAMED, backbones
from mendata_ray.method.views.aligned import Aligned
from mendata_ray.method.views.base import PATCHES, PIXELS, SPECTRUM, View
from mendata_ray.method.views.joined import Joined
from mendata_ray.method.views.lite0 import Lite0
from mendata_ray.method.views.network import Network
from mendata_ray.method.views.patches import Patches
from mendata_ray.method.views.pixels import Pixels
from mendata_ray.method.views.resnet import ResNet18
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.models import hub, pretrained, text
from mendata_ray.models.pinned import (
    AUTO,
    CHECKSUMS,
    MINILM,
    PAPER_RESNET_18,
    RESNET_18,
    WEIGHTLESS,
)
from mendata_ray.models.weights import (
    IMAGENET,
    is_in_torchvision_cache,
    is_lite0_installed,
    load_weights,
    to_tensors,
    weights_of,
)

LITE0, UNTRAINED = "efficientnet-lite0", (SPECTRUM, PIXELS, PATCHES)
NO_NETWORK = "No network could be had, so labels were not checked against the images"
CURE = "Run `mendata download` where the hub can be reached, and then use a new output folder."
OTHER_WEIGHTS = (
    f"The paper's weights, {PAPER_RESNET_18}, could not be had, so this run has those of "
    f"{RESNET_18.partition('@')[0]}: the same network, trained otherwise. {CURE}"
)


class Choice(NamedTuple):
    config: Config  # in which `auto` has given way to what it stood for
    module: nn.Module | None  # see `chosen`
    shortfall: str | None = None  # a warning, if a preset had to make do with less


def settled(
    config: Config, module: nn.Module | None, storage: Storage, stored: Mapping[str, Any]
) -> Choice:
    """`stored` has the settings of the run that the output folder holds, if any."""

    def named(name: str) -> Choice:
        # The scans of a run that began without the random patches do not have them.
        name = str(begun) if begun == without_patches(name) else name
        own = load_config(config, {"extractor.name": name})
        return Choice(own, chosen(own, module, storage))

    settings, begun = config.extractor, stored.get("extractor.name")
    if module is None and wants_paper_weights(config):
        weights = stored.get("extractor.weights") or paper_weights(settings)
        if weights == RESNET_18:
            return Choice(load_config(config, {"extractor.weights": weights}), None, OTHER_WEIGHTS)
    if settings.name != "auto":
        return named(settings.name)
    if config.format < 3 or settings.layer is not None:
        return named(str(FORMAT_2_DEFAULTS["extractor.name"]))
    if module is not None or settings.weights not in (None, IMAGENET):
        return named(AUTO[1] if module is None else WEIGHTLESS)
    cause, name = "", next((x for x in AUTO if begun in (x, without_patches(x))), None)
    if name not in AUTO[1:]:
        try:
            return named(AUTO[0])
        except InputError as error:
            if name:
                raise
            cause = f" ({str(error).partition('. ')[0]})"
    name = name or (AUTO[1] if is_lite0_installed() else WEIGHTLESS)
    lack = NO_NETWORK if name == WEIGHTLESS else "EfficientNet-Lite0 stood in for the usual network"
    return named(name)._replace(shortfall=f"{lack}{cause}. {CURE}")


def without_patches(name: str) -> str:
    return name.replace(f"+{PATCHES}", "", 1)


def text_source(config: Config) -> str:
    named = config.captions.model
    return MINILM if named == "auto" else hub.located(named, "captions.model")


def with_text_model(
    config: Config, view: nn.Module | None
) -> tuple[nn.Module | None, text.TextModel | None]:
    """The one that the user named. If it is aligned, its image tower joins the views."""
    if config.captions.model == "auto":
        return view, None
    model = text.load(source := text_source(config))
    if not model.is_aligned:
        return view, model
    if not isinstance(view, View) or isinstance(view, backbones.Backbone):
        raise InputError(
            f"`captions.model`: {source} sees images too, and cannot join this extractor. "
            f"Use the default preset, or `extractor.name={WEIGHTLESS}`."
        )
    tower = pretrained.image_tower(source, model.body)
    members = view.members() if isinstance(view, Joined) else [view]
    return Joined([*members, Aligned(tower, tower.patch, config.seed or 0)]), model


def wants_paper_weights(config: Config) -> bool:
    settings = config.extractor
    return (config.critic.kind, settings.name, settings.weights) == ("neural", "resnet18", IMAGENET)


def paper_weights(settings: ExtractorConfig, cache: str | None = None) -> str | None:
    """Torchvision's weights on the hub, or else others. None leaves it to torchvision itself."""
    if cache is None and is_in_torchvision_cache(settings):
        return None
    return next((url for url in (PAPER_RESNET_18, RESNET_18) if hub.can_be_had(url, cache)), None)


def view_of(config: Config) -> View:
    """For use in this process, outside a run. It is the one that a worker would build."""
    storage = Storage()
    config, module, shortfall = settled(config, None, storage, {})
    if shortfall not in (None, OTHER_WEIGHTS):
        raise InputError(
            "This needs the usual network, which could not be had. "
            "Run `mendata download` where the hub can be reached."
        )
    if module is None and views.kind_of(config.extractor).weights == "trained":
        raise InputError("There is no reference to train on yet. Choose another `extractor`.")
    weights = to_tensors(weights_of(config.extractor, storage)) if module is None else {}
    return views.build(config.extractor, weights, module)


def members_of(name: str) -> list[str]:
    """The views in a name. A folder's own name may hold a `+`."""
    first, _, rest = name.partition("+")
    if not rest or (first not in (*UNTRAINED, LITE0) and Path(name).expanduser().is_dir()):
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
    # Mendata's critic has no use for a content view. Before format 3, only Lite0 gave one.
    is_plain = config.critic.kind != "groups" or settings.layer is not None
    is_plain |= config.format < 3 and (module is not None or not is_published(members[-1]))
    is_known = settings.name in NAMED or not (
        members[1:] or ":" in members[0] or members[0] in (PIXELS, PATCHES)
    )
    if module is None and is_published(members[-1]):
        if settings.weights not in (None, IMAGENET):
            raise InputError(f"{members[-1]} has its own weights. Leave out `extractor.weights`.")
        if is_plain:
            model = pretrained.load(hub.located(members[-1]))
            side = Network.sides_for(settings.size, model.patch)[1]
            return backbones.Backbone(model, side, settings.layer and f"body.{settings.layer}")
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
    is_ours = module is None and all(x in (*CHECKSUMS, LITE0) for x in networks)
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
        if name == LITE0:
            yield Lite0(to_tensors(weights_of(own, storage)), size, own_seed)
        elif name == RESNET_18:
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
                f"{', '.join(UNTRAINED)}, {LITE0}, hf://OWNER/NAME, a folder, and package:function."
            )
