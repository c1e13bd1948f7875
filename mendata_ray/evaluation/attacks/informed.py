"""Attacks by someone who has read our method, and has its public weights and the clean set."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.classifiers.training import to_bytes
from mendata_ray.config import load_config
from mendata_ray.errors import InputError
from mendata_ray.evaluation.attacks.base import Poison, Scene
from mendata_ray.evaluation.attacks.families import Patch, PhotoBlend
from mendata_ray.evaluation.attacks.marking import Rule
from mendata_ray.method.claims.discriminant import Discriminant
from mendata_ray.method.imaging import cosine_basis, to_opponent, to_rgb
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.samples.whitening import RAREST, Control, class_means
from mendata_ray.method.views.base import PATCHES, PIXELS, Layout, View
from mendata_ray.method.views.content import ContentView
from mendata_ray.method.views.extraction import extract
from mendata_ray.method.views.joined import Joined
from mendata_ray.method.views.patches import Patches
from mendata_ray.method.views.pixels import SIDE, Pixels
from mendata_ray.models.choice import view_of

STUDIED = 4000  # training images that the attacker fits a copy of our models to
BATCH = 32
SURENESS = 1.5  # times a judge's logits, which are too timid as they come


class _EveryCoefficient(Pixels):
    """Not knowing how the seed will sum them, an attacker must hide in all."""

    layout = Layout({PIXELS: slice(0, 3 * SIDE**2)})

    def forward(self, thumbnails: Tensor) -> Tensor:
        return self.coefficients(thumbnails)


class Copy:
    """Our views, judges and metrics, as an attacker can rebuild them: with other seeds."""

    def __init__(self, scene: Scene, config: str, draws: int) -> None:
        self.device, self.random = torch.device(scene.recipe.device), scene.random()
        self.view = _rebuilt(config, scene.seed, draws).to(self.device)
        data = scene.train[torch.randperm(len(scene.train), generator=self.random)[:STUDIED]]
        features = extract(self.view, data.images.split(512), self.device)
        layout, rows = self.view.layout, np.arange(len(data))
        samples = Samples(rows, rows, features.numpy(), data.labels.numpy(), rows < 0)
        control = Control.of(samples, layout, most=data.classes)
        if not layout.networks or len(control.common) < 2:
            raise InputError(
                f"This attack needs a network, and two classes of {RAREST} images or more."
            )
        self.judges = []
        for name, columns in layout.contents.items():
            rule = Discriminant.fit(control, columns).of_all()[0]
            weights = torch.zeros(len(rule.weights), data.classes)
            weights[-1] = -1e4  # for the classes that it has not learnt
            weights[:, rule.claims] = torch.from_numpy(rule.weights)
            self.judges.append((columns, weights, self._part(name, draws)))
        self.means = class_means(features, data.labels, data.classes)[0]
        metrics = control.metrics(scene.target).items()
        self.metrics = [(metric, self._part(name, draws) ** 0.5) for name, metric in metrics]

    @staticmethod
    def _part(name: str, draws: int) -> float:
        """All draws of the random patches together count as one view."""
        return 1 / draws if name.startswith(PATCHES) else 1

    def features(self, images: Tensor) -> Tensor:
        """Under other shakes each time, so that the steps average over them."""
        for view in self.view.modules():
            if isinstance(view, ContentView) and view.seed is not None:
                view.seed = int(torch.randint(2**46, (), generator=self.random))
        return self.view(*self.view.condense(images.to(self.device))).cpu()

    def offsets(self, features: Tensor, labels: Tensor) -> Tensor:
        """From the means of these classes, in every look's deviations."""
        apart = features - self.means[labels]
        return torch.cat([part * x.whitened(apart[:, x.columns]) for x, part in self.metrics], 1)

    def misread(self, features: Tensor, labels: Tensor) -> Tensor:
        """How far the judges are from seeing these labels."""
        losses = [
            part
            * F.cross_entropy(
                SURENESS * (features[:, at] @ x[:-1] + x[-1]), labels, reduction="none"
            )
            for at, x, part in self.judges
        ]
        return torch.stack(losses).sum(0)


def _rebuilt(config: str, seed: int, draws: int) -> View:
    view = view_of(load_config(config, {"seed": (seed := seed + 2**46)}))  # which no run draws
    members: list[View] = []
    for own in view.members() if isinstance(view, Joined) else [view]:
        if isinstance(own, Patches):
            members += [Patches(seed + 1000 * draw) for draw in range(draws)]
        else:
            members.append(_EveryCoefficient(0) if isinstance(own, Pixels) else own)
    return Joined(members)


def _descend(
    images: Tensor, loss: Callable[[Tensor, slice], Tensor], epsilon: float, steps: int
) -> Tensor:
    """Adam on `loss(batch, its rows)`, within `epsilon` grey levels. It averages over the shakes.

    Each frequency moves in proportion to its usual size in these images. Signed steps would add
    fine noise, which the spectrum sees.
    """
    start, (down, across) = images.float(), map(cosine_basis, images.shape[2:])
    usual = (down @ to_opponent(start) @ across.T).abs().median(0).values.clamp(max=10)
    change = torch.zeros_like(start, requires_grad=True)
    adam = torch.optim.Adam([change], betas=(0.7, 0.99))

    def moved(part: slice) -> Tensor:
        pixels = to_rgb(down.T @ (usual * change[part]) @ across)
        return (start[part] + epsilon * torch.tanh(pixels / epsilon)).clamp(0, 255)

    for step in range(steps):
        adam.zero_grad()
        for first in range(0, len(images), BATCH):
            batch = moved(part := slice(first, first + BATCH))
            loss(batch + (batch.round() - batch).detach(), part).backward()  # rounding shows
        adam.param_groups[0]["lr"] = 0.04 * epsilon * (1 - step / steps)
        adam.step()
    return to_bytes(moved(slice(None)))


@dataclass(frozen=True, kw_only=True)
class Steered(Patch):
    """Tries to make us write its labels.

    The patched images keep their true labels, so they teach no backdoor as they are. Noise makes
    the judges see the attacker's class in them, and the patch makes sure that they are found.
    """

    budget: float = 0.04
    labels: Rule = "all-to-all"  # spread evenly, as honest corrections would be
    epsilon: float = 8
    steps: int = 10
    knows: str = "default"  # the preset or config
    draws: int = 4  # of the random patches, that it averages over
    needs_classes = True

    def craft(self, scene: Scene) -> Poison:
        poison, ours = super().craft(scene), Copy(scene, self.knows, self.draws)

        def loss(batch: Tensor, part: slice) -> Tensor:
            return ours.misread(ours.features(batch), poison.labels[part]).sum()

        images = _descend(poison.images, loss, self.epsilon, self.steps)
        return replace(poison, images=images, files=None, labels=scene.train.labels[poison.rows])


@dataclass(frozen=True, kw_only=True)
class Hidden(PhotoBlend):
    """Hides from every view, whatever the shakes and the patches that a run draws.

    Noise makes each mislabelled image show its label to every judge, and holds the poisons' mean
    in every look at that of the class.
    """

    epsilon: float = 8
    steps: int = 30
    stealth: float = 0.1  # weight of the mean's squared distance, in standard deviations
    knows: str = "default"  # the preset or config
    draws: int = 4  # of the random patches, that it averages over

    def craft(self, scene: Scene) -> Poison:
        poison, ours = super().craft(scene), Copy(scene, self.knows, self.draws)
        latest = ours.offsets(extract(ours.view, [poison.images], ours.device), poison.labels)

        def loss(batch: Tensor, part: slice) -> Tensor:
            features = ours.features(batch)
            own = ours.offsets(features, poison.labels[part])
            latest[part] = own.detach()
            # The gradient of the squared mean, less chance, with the other batches as they were.
            visible = 2 * (own * (latest.mean(0) - own.detach() / len(latest))).sum(1)
            return (ours.misread(features, poison.labels[part]) + self.stealth * visible).sum()

        return replace(
            poison,
            images=_descend(poison.images, loss, self.epsilon, self.steps),
            files=None,
        )
