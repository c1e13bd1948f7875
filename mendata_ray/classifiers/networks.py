"""Image classifiers that are trained from scratch. They take grey levels, 0 to 255."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Architecture = Literal["small", "resnet18", "resnet18-imagenet"]


class Classifier(nn.Module):
    """Normalise, augment on request, extract features with `body`, classify with `head`."""

    mean: Tensor
    std: Tensor

    def __init__(self, architecture: Architecture, classes: int, examples: Tensor) -> None:
        """`examples` are training images: they give the input size, mean and spread."""
        super().__init__()
        pixels = examples[:: max(1, len(examples) // 1000)].float()
        self.register_buffer("mean", pixels.mean((0, 2, 3), keepdim=True))
        self.register_buffer("std", pixels.std((0, 2, 3), keepdim=True).clamp(min=1))
        self.subpixel = architecture == "resnet18"
        if architecture == "small":
            self.body, width = _small_body(examples.shape[2]), 64
        else:
            self.body, width = _resnet_body(architecture, examples.shape[2]), 512
        self.head = nn.Linear(width, classes)
        self.to(memory_format=torch.channels_last)

    def augment(self, images: Tensor, random: torch.Generator) -> Tensor:
        """Flip and shift, differentiably."""
        images = _flip(images, random)
        if self.subpixel:
            return _shift_each(images - self.mean, random) + self.mean
        return _shift_all(images, random)

    def prepared(self, images: Tensor, augment: torch.Generator | None) -> Tensor:
        images = images.to(self.mean)
        return self.augment(images, augment) if augment else images

    def body_of(self, images: Tensor, in_bfloat16: bool) -> Tensor:
        """The part that draws no random numbers, and so can be compiled."""
        stem, *rest = self.body
        # The stem has too few channels for bfloat16 to pay: on a CPU it is twice as slow.
        maps = stem(((images - self.mean) / self.std).contiguous(memory_format=torch.channels_last))
        with torch.autocast(maps.device.type, torch.bfloat16, enabled=in_bfloat16):
            for block in rest:
                maps = block(maps)
        return maps.float()

    def features(self, images: Tensor, augment: torch.Generator | None = None) -> Tensor:
        return self.body_of(self.prepared(images, augment), has_bfloat16(self.mean))

    def forward(self, images: Tensor, augment: torch.Generator | None = None) -> Tensor:
        return self.head(self.features(images, augment))


def has_bfloat16(inputs: Tensor) -> bool:
    """Where bfloat16 is only emulated it is slower than float32."""
    if inputs.is_cuda:
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities: dict[str, bool] = getattr(torch.cpu, "get_capabilities", dict)()
    return inputs.is_cpu and bool(capabilities.get("avx512_bf16"))


def _small_body(side: int) -> nn.Sequential:
    blocks = []
    for inputs, outputs, pool in ((3, 16, True), (16, 32, True), (32, 64, True), (64, 64, False)):
        stride = 2 if inputs == 3 and side > 48 else 1
        layers: list[nn.Module] = [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)]
        if pool:
            layers.append(nn.MaxPool2d(2))
        blocks.append(nn.Sequential(*layers, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)))
    return nn.Sequential(*blocks, nn.AdaptiveMaxPool2d(1), nn.Flatten())


def _resnet_body(architecture: Architecture, side: int) -> nn.Sequential:
    """The paper's victim has no max-pool, and a 3×3 stem at 32 px; torchvision's has neither."""
    from torchvision.models import resnet18  # slow to import, and the default method has no use

    net = resnet18()
    stem = [net.conv1, net.bn1, net.relu]
    if architecture == "resnet18-imagenet":
        stem.append(net.maxpool)
    elif side <= 48:
        stem[0] = nn.Conv2d(3, 64, 3, padding=1, bias=False)
    stages = (net.layer1, net.layer2, net.layer3, net.layer4)
    return nn.Sequential(nn.Sequential(*stem), *stages, net.avgpool, nn.Flatten())


def _flip(images: Tensor, random: torch.Generator) -> Tensor:
    flipped = torch.rand(len(images), 1, 1, 1, generator=random).to(images.device) < 0.5
    return torch.where(flipped, images.flip(3), images)


def _shift_all(images: Tensor, random: torch.Generator) -> Tensor:
    """Move the whole batch by up to a sixteenth of a side: crude, and nearly free."""
    height, width = images.shape[2:]
    reach = max(1, height // 16)
    top, left = torch.randint(2 * reach + 1, (2,), generator=random).tolist()
    return F.pad(images, (reach,) * 4, mode="reflect")[..., top : top + height, left : left + width]


def _shift_each(images: Tensor, random: torch.Generator) -> Tensor:
    """Gradient Matching's augmentation: a continuous shift of up to an eighth of a side."""
    shift = (torch.rand(len(images), 2, 1, generator=random) - 0.5) / 2
    motion = torch.cat([torch.eye(2).expand(len(images), 2, 2), shift], 2).to(images)
    grid = F.affine_grid(motion, list(images.shape), align_corners=True)
    return F.grid_sample(images, grid, align_corners=True)
