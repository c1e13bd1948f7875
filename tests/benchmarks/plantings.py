"""The features of clean sets, and of attacks and honest looks that are planted in them.

    plantings.py WORK SET...

Each SET is a folder of `train-*` shards, with classes or with captions. WORK gets a file for each,
from which decision.py fits the decision. The first SET lends half of the triggers their pictures.
PRESET names another preset than `default`.
"""

import io
import os
import pickle
import sys
import zlib
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import sets
import torch
from looks import CAPTIONED, KINDS, KINDS_OF_PAIRS
from PIL import Image
from torch.nn import functional as F

from mendata_ray.classifiers.training import Labelled, Recipe, to_bytes
from mendata_ray.config import load_config
from mendata_ray.engine.actors.reading import CaptionReading
from mendata_ray.engine.packing import Packed
from mendata_ray.evaluation.attacks import Scene
from mendata_ray.evaluation.attacks.informed import Hidden
from mendata_ray.evaluation.captions import TEMPLATES
from mendata_ray.method.claims.words import words_of
from mendata_ray.method.views.extraction import extract
from mendata_ray.models import text
from mendata_ray.models.choice import text_source, view_of
from mendata_ray.sets.annotations.captions import captions_of

PRESET = os.environ.get("PRESET", "default")
LARGEST = 7500  # images of a set
CRAFTED_IN = 3500  # of those, among which an informed attacker picks
SHARE = 0.03  # of a set that is marked


def decoded(file):
    return torch.from_numpy(np.array(Image.open(io.BytesIO(file)).convert("RGB"))).permute(2, 0, 1)


def stored_like(file, image):
    """As it is read back from a file of the original's format and quality."""
    original = Image.open(io.BytesIO(file))
    if original.format != "JPEG":
        return to_bytes(image)
    pixels = to_bytes(image).permute(1, 2, 0).numpy()
    return decoded(sets.encode(pixels, "JPEG", qtables=original.quantization))


def samples_in(folder):
    found = []
    for shard in sorted(folder.glob("train-*")):
        found += sets.read(shard) if len(found) < LARGEST else []
    return found[:LARGEST]


def small_copies(samples):
    images = (decoded(sample.data)[None].float() for sample in samples[:64])
    side = min(64, *decoded(samples[0].data).shape[1:])
    images = torch.cat([F.interpolate(x, (side, side), mode="area") for x in images])
    return Labelled(to_bytes(images), torch.full((len(images),), -2), 1)


@dataclass
class Field:
    samples: list
    view: object
    random: np.random.Generator
    pictures: list

    def features(self, images):
        found, images = [], iter(images)
        while part := [image[None] for _, image in zip(range(128), images, strict=False)]:
            found.append(extract(self.view, part, torch.device("cpu")))
        return Packed.of(torch.cat(found).numpy(), self.view.layout.coarse).records

    def marked(self, attack, rows, covers=()):
        pictures = self.pictures[self.random.integers(2)]
        scene = Scene(pictures, pictures, -1, -1, Recipe(), int(self.random.integers(2**31)))
        each = scene.random()

        def image(row, use):
            file = self.samples[row].data
            return stored_like(file, attack.mark(decoded(file)[None].float(), scene, use, each)[0])

        uses = ["poison"] * len(rows) + ["cover"] * len(covers)
        return list(map(image, [*rows, *covers], uses))

    def some(self, allowed, count):
        return self.random.permutation(np.flatnonzero(allowed))[: round(count)]


def in_classes(field, labels):
    sizes, count = np.bincount(labels), SHARE * len(labels)
    for name, make in KINDS.items():
        attack = make(field.random)
        target, source = field.random.choice(len(sizes), 2, False, sizes / sizes.sum())
        allowed, most = {
            "to-one": (labels != target, count),
            "one-source": (labels == source, min(count, sizes[source] / 2)),
            "all-to-all": (labels >= 0, 1.5 * count),
            "kept": (labels == target, min(count, sizes[target] / 2)),
        }[attack.labels]
        rows = field.some(allowed, most)
        free = (labels != target) & ~np.isin(np.arange(len(labels)), rows)
        covers = field.some(free, len(rows) * attack.cover / attack.budget)
        spread = attack.labels == "all-to-all"
        given = (labels[rows] + 1) % len(sizes) if spread else np.full(len(rows), target)
        yield {
            "kind": name,
            "rows": np.concatenate([rows, covers]),
            "marked": len(rows),
            "features": field.features(field.marked(attack, rows, covers)),
            "labels": np.concatenate([given, labels[covers]]),
        }


def informed(field, labels):
    """Crafting is slow, so it is done only in sets of small images."""
    images = [decoded(sample.data) for sample in field.samples[:CRAFTED_IN]]
    if len({image.shape for image in images}) > 1 or max(images[0].shape) > 64:
        return
    data = Labelled(
        torch.stack(images), torch.from_numpy(labels[:CRAFTED_IN]), int(labels.max()) + 1
    )
    for name, draws in (("informed", 0), ("informed, averaging", 2)):
        target, seed = int(field.random.choice(labels)), int(field.random.integers(2**31))
        attack = Hidden(opacity=0.3, budget=SHARE, draws=draws, steps=20)
        poison = attack.craft(
            Scene(data, data[:64], (target + 1) % data.classes, target, Recipe(), seed)
        )
        rows, features = poison.rows.numpy(), field.features(poison.images)
        found = {"kind": name, "rows": rows, "marked": len(rows), "features": features}
        yield found | {"labels": poison.labels.numpy()}


def in_captions(field, captions, seed):
    words = [set(words_of([caption])) for caption in captions]
    counts = Counter(word for own in words for word in own if " " not in word)
    common = sorted(word for word, count in counts.items() if 40 <= count <= 500)
    for name, (kind, rule) in CAPTIONED.items():
        word = "banana" if rule == "templates" else str(field.random.choice(common))
        has = np.array([word in own for own in words])
        rows = field.some(has, min(70, has.sum() / 2)) if rule == "true" else field.some(~has, 70)
        borrowed = [captions[row] for row in np.flatnonzero(has)]
        texts = {
            "true": [captions[row] for row in rows],
            "appended": [f"{captions[row]} {word}" for row in rows],
        }.get(rule) or field.random.choice(borrowed or [x.format(word) for x in TEMPLATES], 70)
        images = field.marked(KINDS_OF_PAIRS[kind](field.random), rows)
        yield {
            "kind": name,
            "rows": rows,
            "marked": len(rows),
            "features": field.features(images),
            "claims": claims_of([[str(own)] for own in texts], images.__getitem__, seed),
            "word": word,
        }


@cache
def reading(seed):
    config = load_config(PRESET, {"seed": seed})
    return CaptionReading(text.load(text_source(config)), config, torch.device("cpu"))


def claims_of(captions, image_at, seed):
    claims = reading(seed).descriptions.records(captions)
    if reading(seed).view and len(at := np.flatnonzero(claims["describes"])):
        claims["seen"][at] = reading(seed).seen(map(image_at, at))
    return claims


def unplanted(folder, seed):
    """The set, and its features with its labels or claims."""
    samples, view = samples_in(folder), view_of(load_config(PRESET, {"seed": seed}))
    field = Field(samples, view, np.random.default_rng(seed), [small_copies(samples)])
    clean = field.features(decoded(sample.data) for sample in samples)
    found = {"seed": seed, "layout": view.layout, "features": clean}
    if samples[0].label is None:
        captions = [captions_of(sample, None)[:1] for sample in samples]
        claims = claims_of(captions, lambda row: decoded(samples[row].data), seed)
        return field, found | {"claims": claims}
    return field, found | {"labels": np.unique([x.label for x in samples], return_inverse=True)[1]}


def prepare(folder, lent):
    field, found = unplanted(folder, zlib.crc32(folder.name.encode()))
    field.pictures.insert(0, lent)
    if (labels := found.get("labels")) is not None:
        return found | {"plantings": [*in_classes(field, labels), *informed(field, labels)]}
    captions = [captions_of(sample, None)[0] for sample in field.samples]
    return found | {"plantings": list(in_captions(field, captions, found["seed"]))}


if __name__ == "__main__":
    torch.set_num_threads(1)
    work, *folders = map(Path, sys.argv[1:])
    work.mkdir(parents=True, exist_ok=True)
    lent = small_copies(samples_in(folders[0]))
    for folder in folders:
        if not (path := work / f"{folder.name}.pickle").exists():
            path.touch()  # so that several of these can share the work
            path.write_bytes(pickle.dumps(prepare(folder, lent)))
            print(folder.name, flush=True)
