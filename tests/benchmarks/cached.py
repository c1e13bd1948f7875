"""The default critic on features that are computed once, with no Ray and no files."""

import io
from pathlib import Path

import numpy as np
import sets
import torch
from PIL import Image

from mendata_ray.config import load_config
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.samples.table import UNTOUCHED, Table
from mendata_ray.method.views.extraction import extract
from mendata_ray.models.choice import view_of

torch.set_num_threads(1)
CONFIG = load_config({"seed": 0})
VIEW = view_of(CONFIG)


def read(pattern):
    """Images, each (3, height, width), and labels."""
    shards = sorted(Path(pattern).parent.glob(Path(pattern).name))
    samples = [sample for shard in shards for sample in sets.read(shard)]
    pixels = (np.array(Image.open(io.BytesIO(sample.data)).convert("RGB")) for sample in samples)
    labels = np.unique([sample.label for sample in samples], return_inverse=True)[1]
    return [torch.from_numpy(x).permute(2, 0, 1) for x in pixels], labels.astype(np.int32)


def features_of(images):
    parts = (images[start : start + 512] for start in range(0, len(images), 512))
    found = [extract(VIEW, [image[None] for image in part], torch.device("cpu")) for part in parts]
    return torch.cat(found).numpy()


def first_round(features, labels, reference, random):
    """The round's record, and which samples it flags. `random` draws the halves and folds."""
    count, seeds = len(labels), random.integers(2**63, size=len(labels))
    touched = np.full(count, UNTOUCHED, np.int16)
    columns = (np.arange(count), seeds, features, labels, reference, ~reference, touched)
    table = Table(*columns, classes=labels.max() + 1)
    inputs = CriticInputs(CONFIG, bool(reference.any()), VIEW.layout)
    critic, record = GroupCritic.fit(LocalPopulation(table), None, inputs, 0)
    return record, (critic.diagnose(table).finding > 0) & ~reference
