"""`mendata demo`: plant a backdoor in pictures of shapes, purify them, and retrain to check."""

import torch

from mendata_ray.api import purify
from mendata_ray.config import load_config
from mendata_ray.data.storage import Storage
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.triggers import Blended
from mendata_ray.evaluation.loading import load_sets
from mendata_ray.method.training import Recipe, percent_as, train
from mendata_ray.progress import Progress
from mendata_ray.synthetic import CLASSES, shapes

TRUSTED, UNTRUSTED, TEST = 400, 2000, 800
SOURCE, TARGET = 0, 3


def run(output: str) -> str:
    """Returns the story of what happened."""
    torch.set_num_threads(1)  # the model is too small to gain from more, and they stall if busy
    recipe, test = Recipe(epochs=10, batch=64), shapes(TEST, seed=1)
    clean, config = shapes(TRUSTED + UNTRUSTED, seed=0), load_config({"data.classes": CLASSES})
    scene = Scene(clean[TRUSTED:], test, SOURCE, TARGET, recipe, seed=0)
    poison = Blended(budget=0.04, opacity=0.2).craft(scene)
    poisoned = clean.replacing(TRUSTED + poison.rows, poison.images, poison.labels)

    sets = ((part.images, part.labels) for part in (poisoned[TRUSTED:], poisoned[:TRUSTED]))
    result = purify(*sets, output=output, config=config)
    fates = result.samples()["fate"].to_pylist()[TRUSTED:]
    changed = torch.tensor([fate != "unchanged" for fate in fates])
    caught = int(changed[poison.rows].sum())
    story = [
        f"\nOf {UNTRUSTED:,} pictures of shapes, {len(poison.rows)} were given a faint pattern and "
        f"the label {CLASSES[TARGET]}. The purifier was not told which.\n\n{result}\n",
        f"It treated {caught} poisons and {int(changed.sum()) - caught} clean images.",
        f"After training, does a {CLASSES[SOURCE]} with the pattern pass for a {CLASSES[TARGET]}?",
    ]

    Progress().say("Training a small model on each set")
    (purified,), _ = load_sets([(result.shards, None)], config.data, Storage(), seed=0)
    for name, data in (("poisoned", poisoned), ("purified", purified)):
        model = train(recipe, data, seed=0)
        accuracy = percent_as(model, test.images, test.labels)
        success = percent_as(model, poison.probes, TARGET)
        story.append(f"  {name}: accuracy {accuracy:5.1f}%, attack success {success:5.1f}%")
    return "\n".join(story)
