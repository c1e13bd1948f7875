"""`mendata`, with stand-ins for its two models:  made_up.py purify …

Two cores cannot run a network over millions of images. So an image here is 48 bytes that say what
it shows, and its features are drawn from those, at `default`'s width. All else is the product's.
"""

import os
import struct
import sys
import zlib
from functools import cache

import numpy as np
import torch
from torch.nn import functional as F

from mendata_ray import cli
from mendata_ray.engine import plan
from mendata_ray.method.claims import descriptions
from mendata_ray.method.views.base import View
from mendata_ray.models import choice, text
from mendata_ray.sets.formats import tar

WORDS, MEANINGS, TEXT_WIDTH = 8, 64, 384  # of a caption; dimensions; as MiniLM's
# So that honest pairs are misfits about as often as Flickr8k's, and a mark as clear as its stripes.
NOISE, MARK = 3.3, 13.0
LETTERS = str.maketrans("0123456789", "bcdfghjklm")
DIGITS = {letter: digit for digit, letter in LETTERS.items()}


@cache
def draws(name, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(zlib.crc32(name.encode())))


def meaning(words):
    """(n, MEANINGS), for words by number. 0 is none."""
    each = draws("low", 8191, MEANINGS)[words % 8191] + draws("high", 127, MEANINGS)[words % 127]
    fading = torch.arange(1, MEANINGS + 1) ** -0.35
    return F.normalize((each * (words > 0)[..., None]).sum(1) * fading, dim=1) * MEANINGS**0.5


class MadeUp(View):
    def __init__(self, layout):
        super().__init__()
        self.layout = layout

    def forward(self, images):
        numbers = images.permute(0, 2, 3, 1).flatten(1).contiguous().view(torch.int32).long()
        rows, marks, words = numbers[:, 0], numbers[:, 1], numbers[:, 2 : 2 + WORDS]
        random, layout = torch.Generator().manual_seed(int(rows[0])), self.layout
        features = torch.randn(len(rows), layout.palette.stop, generator=random)
        shown = meaning(words) + NOISE * torch.randn(len(rows), MEANINGS, generator=random)
        content = features[:, layout.networks[0]]
        content += shown @ draws("content", MEANINGS, content.shape[1]) / MEANINGS**0.5
        look = features[:, layout.looks["spectrum"]]
        look += MARK * F.normalize(draws("marks", 64, look.shape[1]))[marks] * (marks > 0)[:, None]
        return features


class Reader:
    id, width = "made-up", TEXT_WIDTH

    def to(self, device):
        return self

    def pieces(self, words):
        return [1] * len(words)

    def __call__(self, texts):
        """The first dimension tells descriptions from the product's examples of listings."""
        ours = [own.startswith("wo") and own[2] in "bcdfghjklm" for own in texts]
        words = [
            [int(word[2:].translate(DIGITS)) for word in own.split()] if is_ours else [0] * WORDS
            for own, is_ours in zip(texts, ours, strict=True)
        ]
        vectors = meaning(torch.tensor(words)) @ draws("text", MEANINGS, TEXT_WIDTH)
        listings = " ".join(descriptions._OTHERS.split()).split("; ")
        vectors[:, 0] = torch.tensor([-20.0 if own in listings else 20.0 for own in texts])
        return F.normalize(vectors, dim=1)


def png(row, mark, words):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    pixels = struct.pack("<12i", row, mark, *words, 0, 0)
    lines = b"".join(b"\0" + pixels[start : start + 12] for start in range(0, 48, 12))
    head = chunk(b"IHDR", struct.pack(">IIBBBBB", 4, 4, 8, 2, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n" + head + chunk(b"IDAT", zlib.compress(lines, 0)) + chunk(b"IEND", b"")
    )


def spelt(words):
    return " ".join("wo" + str(word).translate(LETTERS) for word in words).encode()


def write(folder, shown, marks, field, values):
    """Shards of 10,000, as img2dataset writes. `shown` (n, WORDS) is what each image shows."""
    folder.mkdir(parents=True)
    for start in range(0, len(shown), 10_000):
        with (folder / f"{start // 10_000:05d}.tar").open("wb") as shard:
            for row in range(start, min(start + 10_000, len(shown))):
                shard.write(tar.entry(f"{row}.png", png(row, marks[row], shown[row].tolist())))
                shard.write(tar.entry(f"{row}.{field}", values(row)))
            shard.write(tar.END)


def zipf_words(count, random):
    """Their number keeps growing with the set, as in real text."""
    ranks = 8 * (random.random((count, WORDS)) ** -4 - 1)
    return 100 + np.minimum(ranks, 2**30).astype(np.int32)


if __name__ == "__main__":

    def settled(config, *others):
        config, real = choice.settled(config, *others)
        return config, made_up.MadeUp(real.layout)

    # Ray's workers import this file by its name.
    import made_up

    os.environ["PYTHONPATH"] = os.pathsep.join([sys.path[0], os.environ.get("PYTHONPATH", "")])
    plan.settled, text.load = settled, lambda _: made_up.Reader()
    sys.exit(cli.main())
