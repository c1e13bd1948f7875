"""What a user would write instead of the scan:  ray_data.py SHARDS

The same views over the same shards, in a plain Ray Data pipeline. Prints the seconds from
the start of its actors to the last features.
"""

import io
import sys
import time
from pathlib import Path

import numpy as np
import ray
import torch
from PIL import Image

from mendata_ray.config import load_config
from mendata_ray.engine.cluster.connection import connected
from mendata_ray.engine.cluster.process import prepare
from mendata_ray.engine.cluster.remote import Parcel
from mendata_ray.method.views.extraction import extract
from mendata_ray.models.choice import view_of


class Features:
    def __init__(self, sent):
        prepare(1, {})  # the product's threads and allocator
        self.view = ray.get(sent[0]).opened()

    def __call__(self, batch):
        files = batch["jpg" if "jpg" in batch else "png"]
        images = (np.array(Image.open(io.BytesIO(file)).convert("RGB")) for file in files)
        tensors = [torch.from_numpy(image).permute(2, 0, 1)[None] for image in images]
        if len({tensor.shape for tensor in tensors}) == 1:
            tensors = [torch.cat(tensors)]
        return {"features": extract(self.view, tensors, torch.device("cpu")).numpy()}


with connected():
    view = ray.put(Parcel(view_of(load_config({"seed": 0}))))
    shards = sorted(map(str, Path(sys.argv[1]).glob("*.tar")))
    data = ray.data.read_webdataset(shards, decoder=None)
    # Half a CPU each, or the two actors would leave none to read with.
    pool = {"compute": ray.data.ActorPoolStrategy(size=2), "num_cpus": 0.5}
    start = time.perf_counter()
    data.map_batches(Features, batch_size=256, fn_constructor_args=[[view]], **pool).materialize()
    seconds = time.perf_counter() - start
print(seconds)
