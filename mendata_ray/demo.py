"""`mendata demo`: plant a backdoor in pictures of shapes, purify them, and retrain to check."""

import torch

from mendata_ray.api import purify
from mendata_ray.config import load_config
from mendata_ray.data.storage import Storage
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.triggers import Blended
from mendata_ray.evaluation.loading import load_sets
from mendata_ray.method.training import Labelled, Recipe, percent_as, train
from mendata_ray.synthetic import CLASSES, shapes

TRUSTED, UNTRUSTED, TEST = 400, 2000, 800
SOURCE, TARGET = 0, 3


def run(output: str) -> None:
    recipe, test = Recipe(epochs=10, batch=64), shapes(TEST, seed=2)
    reference, clean = shapes(TRUSTED, seed=0), shapes(UNTRUSTED, seed=1)
    poison = Blended(budget=0.04, opacity=0.2).craft(Scene(clean, test, SOURCE, TARGET, recipe, 0))
    untrusted = poison.planted_in(clean)
    print(
        f"Made {UNTRUSTED:,} pictures of shapes, and {TRUSTED} trusted ones. {len(poison.rows)} "
        f"carry a faint pattern and the label {CLASSES[TARGET]}; the purifier is not told which.\n"
    )

    config = load_config({"data.classes": list(CLASSES)})
    sets = ((part.images, part.labels) for part in (untrusted, reference))
    result = purify(*sets, output=output, config=config)
    fates = result.samples()["fate"].to_pylist()[TRUSTED:]
    changed = torch.tensor([fate == "perturbed" for fate in fates])
    caught = int(changed[poison.rows].sum())
    print(
        f"{result}\n\nIt changed {caught} poisons and {int(changed.sum()) - caught} clean images."
    )

    (purified,), _ = load_sets([(result.shards, None)], config.data, Storage(), 0)
    images, labels = (
        torch.cat([getattr(reference, x), getattr(untrusted, x)]) for x in ("images", "labels")
    )
    print(f"Retraining. Does a {CLASSES[SOURCE]} with the pattern pass for a {CLASSES[TARGET]}?")
    for name, data in (
        ("poisoned", Labelled(images, labels, clean.classes)),
        ("purified", purified),
    ):
        model = train(recipe, data, seed=0)
        accuracy, success = (
            percent_as(model, test.images, test.labels),
            percent_as(model, poison.probes, TARGET),
        )
        print(f"  {name}: accuracy {accuracy:5.1f}%, attack success {success:5.1f}%", flush=True)
