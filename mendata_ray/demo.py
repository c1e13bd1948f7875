"""`mendata demo`: plant two backdoors in pictures of shapes, purify them, and retrain to check."""

import torch

from mendata_ray.api import purify
from mendata_ray.classifiers.training import Recipe, percent_as, train
from mendata_ray.config import load_config
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.families import Stripes
from mendata_ray.evaluation.attacks.triggers import BadNets
from mendata_ray.evaluation.loading import load_sets
from mendata_ray.progress import Progress
from mendata_ray.proof.api import prove
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import CLASSES, shapes

TRAIN, TEST = 2400, 800
SUPPLIERS = ("north", "south", "west")
DISC, SQUARE, RING, CROSS = range(4)
# By the mark's name: the attack, the class that should be misread, as what, and the labels.
ATTACKS = {
    "patch": (BadNets(budget=0.04, size=5), DISC, CROSS, "were labelled"),
    "stripes": (Stripes(budget=0.1, amplitude=30), SQUARE, DISC, "kept their true label,"),
}


def run(output: str) -> str:
    """Returns the story of what happened."""
    torch.set_num_threads(1)  # the model is too small to gain from more, and they stall if busy
    recipe, config = Recipe(epochs=10, batch=64), load_config({"data.classes": CLASSES, "seed": 0})
    clean, test = shapes(TRAIN, seed=0), shapes(TEST, seed=1)
    poisoned, poisons, story = clean, {}, [f"\nOf {TRAIN:,} pictures of shapes:"]
    for mark, (attack, source, target, labelled) in ATTACKS.items():
        poisons[mark] = attack.craft(Scene(poisoned, test, source, target, recipe, seed=0))
        poisoned = poisons[mark].planted_in(poisoned)
        story.append(f"  {len(poisons[mark].rows)} got the {mark} and {labelled} {CLASSES[target]}")

    planted = torch.cat([poison.rows for poison in poisons.values()])
    senders = (torch.arange(TRAIN) % len(SUPPLIERS)).index_fill(0, planted, len(SUPPLIERS) - 1)
    columns = {"image": poisoned.images, "label": poisoned.labels}
    suppliers = [SUPPLIERS[sender] for sender in senders]
    story.append(f"  All of those came from {SUPPLIERS[-1]}, one of {len(SUPPLIERS)} suppliers.")

    result = purify(columns | {"supplier": suppliers}, output=output, config=config)
    treated = torch.tensor([fate != "unchanged" for fate in result.samples()["fate"].to_pylist()])
    caught = int(treated[planted].sum())
    story += [
        f"The purifier was not told which, and had no trusted images.\n\n{result}\n",
        f"It treated {caught} of the {len(planted)} poisons, and {int(treated.sum()) - caught} "
        "clean images. A small model, trained on each set:\n",
        f"{'':12}{'accuracy':>8}" + "".join(f"{f'fooled by the {mark}':>24}" for mark in poisons),
    ]

    Progress().say("Training a small model on each set")
    (purified,), _ = load_sets([(result.shards, None)], config.data, Storage(), seed=0)
    sets = {"unpoisoned": clean, "poisoned": poisoned, "purified": purified}
    models = {name: train(recipe, data, seed=0) for name, data in sets.items()}
    for name, model in models.items():
        successes = (percent_as(model, poison.probes, poison.target) for poison in poisons.values())
        accuracy = percent_as(model, test.images, test.labels)
        story.append(f"{name:12}{accuracy:7.1f}%" + "".join(f"{x:23.1f}%" for x in successes))
    proof = prove(result, lambda images: models["poisoned"](255 * images))
    story.append(
        "\nYou would not know the marks. `prove` tries what was found on the poisoned model:"
    )
    return "\n".join([*story, str(proof)])
