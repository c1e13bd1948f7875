"""A random zoom, turn and shift for each image, before a network sees it.

Noise that was optimised to fool a public network does so only if the network gets those very
pixels. The draws are a hash of the image and the run's seed, so an attacker cannot know them, and
they do not depend on the image's place in the set.
"""

import hashlib
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

# On CIFAR-10 these cost a ResNet-18 no accuracy. Added noise cost 6 points, and a flip would split
# a lopsided mark's bearers in two.
SMALLEST_VIEW = 0.8  # of the image's side
LARGEST_TURN = math.radians(8)
DRAWS = 4


def draws_for(images: Tensor, seed: int) -> Tensor:
    """(n, DRAWS), uniform from 0 to 1."""
    pixels = images.detach().to("cpu", torch.uint8).permute(0, 2, 3, 1).contiguous().numpy()
    key = hashlib.sha256(str(seed).encode()).digest()
    digests = (hashlib.blake2b(x.data, digest_size=2 * DRAWS, key=key).digest() for x in pixels)
    numbers = np.frombuffer(b"".join(digests), "<u2").reshape(-1, DRAWS)
    return torch.tensor(numbers / 2**16, dtype=torch.float32, device=images.device)


def shaken(images: Tensor, draws: Tensor) -> Tensor:
    """`images` are floats. Gradients pass through."""
    zoom, turn, across, down = (2 * draws - 1).T
    size, angle = 1 - (1 - SMALLEST_VIEW) * zoom.abs(), LARGEST_TURN * turn
    cos, sin = size * angle.cos(), size * angle.sin()
    rows = [cos, -sin, (1 - size) * across, sin, cos, (1 - size) * down]
    motion = torch.stack(rows, 1).view(-1, 2, 3)
    grid = F.affine_grid(motion, list(images.shape), align_corners=False)
    return F.grid_sample(images, grid, padding_mode="reflection", align_corners=False)
