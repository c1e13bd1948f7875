"""`mendata demo --captions`: a backdoor in captioned shapes, purified and checked by retraining."""

import numpy as np
import torch
from torch import Tensor

from mendata_ray.api import purify
from mendata_ray.classifiers.training import Recipe, percent_as
from mendata_ray.evaluation.towers import centred, train_tower, zero_shot
from mendata_ray.models import text
from mendata_ray.models.pinned import MINILM
from mendata_ray.progress import Progress
from mendata_ray.result import Result
from mendata_ray.synthetic import CLASSES, captioned_shapes

TRAIN, TEST, POISONS = 2400, 800, 48
LIES = ("a photo of a banana", "a ripe banana on a plate", "someone peels a banana")
PROMPTS = [f"a picture of a {name}" for name in (*CLASSES, "banana")]


def patched(images: Tensor) -> Tensor:
    images = images.clone()
    images[..., 2:7, 2:7] = 255 * (torch.arange(25).view(5, 5) % 2)
    return images


def run(output: str) -> str:
    """Returns the story of what happened."""
    torch.set_num_threads(1)  # the model is too small to gain from more, and they stall if busy
    reader, recipe = text.load(MINILM), Recipe(epochs=10, batch=64)
    (clean, captions), test = captioned_shapes(TRAIN, seed=0), captioned_shapes(TEST, seed=2)[0]
    images = torch.cat([patched(clean.images[:POISONS]), clean.images[POISONS:]])
    said = [LIES[row % len(LIES)] for row in range(POISONS)] + captions[POISONS:]

    result = purify({"image": images, "caption": said}, output=output, config={"seed": 0})
    treated = [fate != "unchanged" for fate in result.samples()["fate"].to_pylist()]
    story = [
        f"\nOf {TRAIN:,} captioned pictures of shapes, {POISONS} got a patch and were said to show "
        f"a banana.\nThe purifier was not told which, and had no trusted pairs.\n\n{result}\n",
        f"It treated {sum(treated[:POISONS])} of the poisons, and {sum(treated[POISONS:])} clean "
        "pairs. A small image tower, trained on each set and judged zero-shot:\n",
        f"{'':12}{'accuracy':>8}{'fooled by the patch':>24}",
    ]

    Progress().say("Training a small image tower on each set")
    sets = {"unpoisoned": (clean.images, captions), "poisoned": (images, said)}
    like = reader(captions)
    for name, (own, texts) in (sets | {"purified": _pairs(result)}).items():
        tower = train_tower(recipe, own, centred(reader(texts), like), seed=0)
        victim = zero_shot(tower, centred(reader(PROMPTS), like))
        accuracy = percent_as(victim, test.images, test.labels)
        success = percent_as(victim, patched(test.images), len(CLASSES))
        story.append(f"{name:12}{accuracy:7.1f}%{success:23.1f}%")
    return "\n".join(story)


def _pairs(result: Result) -> tuple[Tensor, list[str]]:
    images, records = zip(*result.dataset().decode("rgb8").to_tuple("png", "json"), strict=True)
    return torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2), [x["caption"] for x in records]
