"""The default network in a plain loop:  torch_loop.py FOLDER. Prints its images and seconds.

Every core decodes and shrinks images as `default` does. Its three other views are left out.
"""

import io
import json
import os
import sys
import time
from pathlib import Path

import timm
import torch
import webdataset
from PIL import Image
from torch.nn import functional as F
from torchvision.transforms.functional import pil_to_tensor

from mendata_ray.method.views.network import LARGE, SMALL
from mendata_ray.models.hub import read_model
from mendata_ray.models.pinned import RESNET_18


def decoded(sample):
    image = Image.open(io.BytesIO(sample.get("png") or sample["jpg"])).convert("RGB")
    return pil_to_tensor(image.resize((LARGE, LARGE)) if max(image.size) > SMALL else image)


device = "cuda" if torch.cuda.is_available() else "cpu"
network = timm.create_model("resnet18")
network.load_state_dict(read_model(RESNET_18).state)
network.to(device, memory_format=torch.channels_last).eval()
shards = webdataset.WebDataset(list(map(str, Path(sys.argv[1]).iterdir())), shardshuffle=False)
loader = torch.utils.data.DataLoader(
    shards.map(decoded), 500, num_workers=os.cpu_count(), pin_memory=device == "cuda"
)
batches, start, count = iter(loader), time.perf_counter(), 0
with torch.no_grad(), torch.autocast("cuda", enabled=device == "cuda"):
    for images in batches:
        images = images.to(device, non_blocking=True) / 255
        images = F.interpolate(images, max(SMALL, images.shape[2]), mode="bicubic")
        count += len(network(images).cpu())
print(json.dumps([count, time.perf_counter() - start]))
