"""How well each network reads a field's labels:  readers.py COUNT SET...

Of COUNT images of each SET, the percent that a linear discriminant of the others gets right, and
that SigLIP gets right from the names in classes.txt alone.
"""

import re
import sys
from pathlib import Path

import numpy as np
import plantings
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import KFold, cross_val_score

from mendata_ray.config import load_config
from mendata_ray.engine.actors.reading import CaptionReading
from mendata_ray.method.views.extraction import extract
from mendata_ray.models import text
from mendata_ray.models.choice import view_of
from mendata_ray.models.pinned import SIGLIP

torch.set_num_threads(1)
CPU, CONFIG = torch.device("cpu"), load_config("thorough", {"seed": 0})
view, model, table = view_of(CONFIG), text.load(SIGLIP), []
print("set: DINOv2, ResNet-18, SigLIP, SigLIP by name")
for folder in map(Path, sys.argv[2:]):
    samples = plantings.samples_in(folder)[: int(sys.argv[1])]
    images = [plantings.decoded(sample.data) for sample in samples]
    labels = np.array([sample.label for sample in samples])
    features = extract(view, [image[None] for image in images], CPU).numpy()
    seen = CaptionReading(model, CONFIG, CPU).seen(images).astype(np.float32)
    judge = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    sides = [*(features[:, columns] for columns in view.layout.networks), seen]
    row = [cross_val_score(judge, own, labels, cv=KFold(5)).mean() for own in sides]
    names = re.sub("[-_]+", " ", (folder / "classes.txt").read_text()).splitlines()
    prompts = model([f"a photo of {name}" for name in names]).numpy()
    table.append([*row, np.mean((seen @ prompts.T).argmax(1) == labels)])
    print(f"{folder.name}:", *np.round(100 * np.array(table[-1])), flush=True)
print("mean:", *np.round(100 * np.mean(table, 0), 1))
