"""Neural networks as feature extractors: torchvision's, the user's, or one trained here."""

import importlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mendata_ray.classifiers.networks import Classifier
from mendata_ray.classifiers.training import Labelled, Recipe, train
from mendata_ray.config import ExtractorConfig
from mendata_ray.errors import InputError
from mendata_ray.method.imaging import thumbnail
from mendata_ray.method.views.base import Origin, View, Weights
from mendata_ray.settings import suggest


def resize(images: Tensor, side: int) -> Tensor:
    if images.shape[2:] == (side, side):
        return images
    return thumbnail(images.float(), side)


class Backbone(View):
    """A frozen network on images resized to `side`. Feature maps are averaged over their area."""

    weights: ClassVar[Origin] = "configured"

    def __init__(self, network: nn.Module, side: int | None, layer: str | None = None) -> None:
        super().__init__()
        self.network, self.side, self.layer = network, side, layer
        if layer is not None and layer not in (layers := dict(network.named_modules())):
            raise InputError(f"The extractor has no layer `{layer}`. {suggest(layer, layers)}")
        self.memory_format = torch.channels_last
        self.eval().requires_grad_(False)

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        network = architecture(config)
        network.load_state_dict(weights)
        return cls(network, cls.input_side(config), config.layer)

    @staticmethod
    def input_side(config: ExtractorConfig) -> int | None:
        return config.size

    def batch_size(self, image: Tensor) -> int:
        return max(8, 2**20 // (self.side**2 if self.side else image.numel() // 3))

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        # Growing waits for `forward`, so that small images wait in memory at their own size.
        shrink = self.side is not None and images.shape[2] * images.shape[3] > self.side**2
        return (resize(images, self.side) if shrink and self.side else images,)

    def forward(self, images: Tensor) -> Tensor:
        inputs = self.prepare(resize(images, self.side) if self.side else images)
        with torch.autocast("cuda", enabled=inputs.is_cuda):
            try:
                output = self.run(inputs.contiguous(memory_format=self.memory_format))
            except RuntimeError as error:
                if "view size" not in str(error):
                    raise
                self.memory_format = (
                    torch.contiguous_format
                )  # slower, but what `x.view(n, -1)` needs
                output = self.run(inputs.contiguous())
        return (output.mean((2, 3)) if output.ndim == 4 else output.flatten(1)).float()

    def prepare(self, images: Tensor) -> Tensor:
        return images.float() / 255

    def run(self, inputs: Tensor) -> Tensor:
        if self.layer is None:
            return self.network(inputs)
        outputs: list[Tensor] = []
        tap = self.network.get_submodule(self.layer).register_forward_hook
        with tap(lambda _, __, output: outputs.append(output.clone())):
            self.network(inputs)
        return outputs[0]


class Torchvision(Backbone):
    """Inputs as the published weights expect them. By default the classifier's input is read."""

    normalisation: Tensor

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        view, expected = super().build(config, weights), published(config).transforms()
        normalisation = torch.tensor([expected.mean, expected.std])[..., None, None]
        view.register_buffer("normalisation", normalisation, persistent=False)
        return view

    @staticmethod
    def input_side(config: ExtractorConfig) -> int:
        return config.size or published(config).transforms().crop_size[0]

    def prepare(self, images: Tensor) -> Tensor:
        mean, std = self.normalisation
        return (images / 255 - mean) / std

    def run(self, inputs: Tensor) -> Tensor:
        if self.layer is not None:
            return super().run(inputs)
        given: list[Tensor] = []
        heads = ("fc", "classifier", "heads", "head")
        head = next(getattr(self.network, name) for name in heads if hasattr(self.network, name))
        last = [part for part in head.modules() if isinstance(part, nn.Linear)] or [head]
        with last[-1].register_forward_pre_hook(lambda _, args: given.append(args[0])):
            self.network(inputs)
        return given[0]


class Trained(Backbone):
    """torchvision's ResNet-18, trained from scratch on the reference."""

    weights = "trained"
    network: Classifier

    @classmethod
    def build(cls, config: ExtractorConfig, weights: Weights) -> Self:
        network = Classifier(
            "resnet18-imagenet", len(weights["head.bias"]), torch.zeros(2, 3, 1, 1)
        )
        network.load_state_dict(weights)
        return cls(network, cls.input_side(config))

    @staticmethod
    def input_side(config: ExtractorConfig) -> int:
        return config.size or 32

    def prepare(self, images: Tensor) -> Tensor:
        return (images - self.network.mean) / self.network.std

    def run(self, inputs: Tensor) -> Tensor:
        return self.network.body(inputs)


def load_object(path: str) -> Callable[..., Any]:
    """`package.module:name`."""
    module, _, name = path.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"`{path}` cannot be imported: {error}. Install it or add it to PYTHONPATH."
        ) from None


def torchvision_names() -> list[str]:
    from torchvision import models  # slow to import, and the default method has no use for it

    return models.list_models(models)


def architecture(config: ExtractorConfig) -> nn.Module:
    """The user's or torchvision's network of this name, before any weights are loaded."""
    if ":" in config.name:
        return load_object(config.name)()
    from torchvision import models

    # torchvision sets these itself only when it fetches the weights too.
    options: dict[str, Any] = {}
    if config.name in ("googlenet", "inception_v3"):
        options = {"transform_input": True, "init_weights": False}
    elif config.name.startswith("vit_"):
        options = {"image_size": Torchvision.input_side(config)}
    return models.get_model(config.name, weights=None, **options)


def published(config: ExtractorConfig) -> Any:
    """torchvision's description of this network's default weights."""
    from torchvision import models

    return models.get_model_weights(config.name).DEFAULT


def train_on(
    examples: Sequence[tuple[Tensor, Hashable]], epochs: int, seed: int, device: torch.device
) -> Classifier:
    """The network of the `trained` extractor, from (image, label) pairs."""
    if len({label for _, label in examples}) < 2:
        raise InputError(
            "`extractor.name=trained` needs a reference with labels of two or more classes. "
            "Set `data.label`, or use `extractor.name=spectrum`."
        )
    images, labels = zip(*examples, strict=True)
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    data = Labelled(torch.stack(images), torch.tensor([numbers[x] for x in labels]), len(numbers))
    return train(Recipe("resnet18-imagenet", epochs, device=str(device)), data, seed)
